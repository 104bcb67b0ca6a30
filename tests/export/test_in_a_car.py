"""Clocks, joins, radar faults and a vehicle that is known roughly, on the plant of `drive.c`."""

import functools
import json
import re
import shutil
import subprocess

import pytest

from synthesis.exporting.render import prefixed

UNCERTAIN = {"uncertainty": {"gain": 0.05, "delay": 0.03, "disturbance": 0.25}}
STUDIES = {
    "guarded": ("guarded", {}),
    "bare": ("real-world", {}),
    "filter": ("guarded", {"monitor.enabled": False}),
    "robust": ("guarded", {"monitor.enabled": False, "safety.braking_ahead": 8.0} | UNCERTAIN),
    "standard": ("guarded", {"radio.message": "bsm", "radio.position_error": 2.0}),
    "single": ("guarded", {}),
    "single filter": ("guarded", {"monitor.enabled": False}),
}
LIAR = "lie=1000 stop=40 deceleration=8 lag=0.7 gap_error=0.3 speed_error=0.2"
SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


@pytest.fixture(scope="module")
def code(exported_study, written):
    return functools.cache(lambda x: written(exported_study(*STUDIES[x]), 1, "single" in x))


@pytest.fixture(scope="module")
def drive(code, shared):
    @functools.cache
    def program(name):
        flags = ["-O2"] if "single" in name else SANITIZED
        sources = [shared("faults/car/drive.c"), "platoon.c", "-lm", "-o", "drive"]
        subprocess.run(["cc", *flags, "-DNO_TARGET", "-I.", *sources], cwd=code(name), check=True)
        return code(name) / "drive"

    def run(name, options):
        given, quiet = options.split() + ["delay=0"] * (name == "bare"), "detect_leaks=0"
        text = subprocess.check_output([program(name), *given], env={"ASAN_OPTIONS": quiet})
        return json.loads(text)

    return run


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bare", "speed=25 join=600"),
        ("guarded", "speed=25 restart=30 origin=50000"),
        ("guarded", "epoch=1.7e9 join=0.01"),
        ("guarded", "speed=33 epoch=1.4e9 join=77.035 origin=-3e6"),
        ("guarded", "jitter=0.001"),
        ("guarded", "jitter=0.005"),
        ("guarded", "glitch=20 end=120"),
        ("guarded", "blind=10"),
        ("guarded", "leave=10"),
    ],
)
def test_nothing_shows(drive, name, options):
    found = drive(name, options)
    assert max(-found["min_command"], found["max_command"], found["false_estimate"]) < 1e-4
    assert found["packets_taken"] > 0.99 and found["alarm_seconds"] == found["fault_seconds"] == 0


@pytest.mark.parametrize("name", ["bare", "guarded"])
@pytest.mark.parametrize("skew", [0.04, -0.04])
def test_clocks_that_differ(drive, name, skew):
    found = drive(name, f"skew={skew} latency=0.005 stop=20")
    assert found["packets_taken"] > 0.99 and found["alarm_seconds"] == 0 and found["min_gap"] > 4.5


@pytest.mark.parametrize("options", ["loss=1", "skew=5"])
def test_a_dead_link_sets_the_alarm_with_no_monitor(drive, options):
    found = drive("bare", f"{options} stop=20")
    assert found["alarm_seconds"] > 58 and found["min_gap"] > 4.5


@pytest.mark.parametrize(("options", "seconds"), [("join=20", 60), ("restart=20", 54.8)])
def test_a_start_hides_no_lie(drive, options, seconds):
    assert drive("guarded", f"lie=30 {options}")["alarm_seconds"] > seconds - 0.2


def test_a_slow_caller_gets_a_fault(drive):
    found = drive("filter", f"period=0.1 {LIAR}")
    assert found["fault_seconds"] > 59 and found["min_gap"] >= 0.5


def test_after_a_long_blindness_it_has_braked_and_returns_gently(drive):
    found = drive("guarded", "blind=10 blind_for=2")
    assert found["fault_seconds"] == 1 and found["max_command"] <= 1.5
    assert found["max_speed"] <= 22.01 and found["final_speed"] == 20


def test_standard_messages_with_metres_of_error(drive):
    found = drive("standard", "plain=1 bias=2 stop=30")
    assert found["alarm_seconds"] == 0 and found["packets_taken"] > 0.99 and found["min_gap"] > 4.5
    assert drive("standard", "plain=1 lie=30")["alarm_seconds"] > 54


@pytest.mark.parametrize("truth", ["slope=-0.02", "gain=0.96", "delay=0.13"])
def test_the_margin_holds_once_the_study_allows_for_the_true_car(drive, truth):
    gaps = [drive(name, f"speed=30 {LIAR} {truth}")["min_gap"] for name in ("filter", "robust")]
    assert gaps[0] < 0.5 <= gaps[1]


def test_single_precision_for_a_day_on_a_unix_clock(drive):
    day = "speed=30 epoch=1.7e9 end=86400 loss=0.1"
    honest = drive("single", f"{day} stop=86370")
    assert honest["alarm_seconds"] == 0 and honest["min_gap"] > 4.9 and honest["max_command"] < 0.2
    assert drive("single filter", f"{day} {LIAR}".replace("=40", "=86370"))["min_gap"] >= 0.5


def installed(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


@pytest.mark.parametrize("name", ["bare", "single"])
def test_cppcheck_finds_nothing(code, name):
    checks = ["--enable=warning,style,performance,portability", "--std=c99", "--error-exitcode=1"]
    subprocess.run([installed("cppcheck"), "-q", *checks, "platoon.c"], cwd=code(name), check=True)


def test_it_fits_a_cortex_m4f(code):
    """With -s, it prints the figures of docs/export.md."""
    folder, target = code("single"), ["-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
    (folder / "states.c").write_text('#include "platoon.h"\nplatoon_controller c;platoon_sender s;')
    compiler = [installed("arm-none-eabi-gcc"), *target, "-std=c99", "-Os", "-Wall", "-Werror"]
    subprocess.run(
        [*compiler, "-fstack-usage", "-c", "platoon.c", "states.c"], cwd=folder, check=True
    )
    link = ["-nostartfiles", "--specs=nano.specs", "-Wl,-e,platoon_step", "-lm", "-o", "m4.elf"]
    subprocess.run([*compiler, "platoon.o", "states.o", *link], cwd=folder, check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", "m4.elf"], cwd=folder, text=True)
    flash, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    frames = re.findall(r":([a-z]\w*)\S*\t(\d+)\t(\w+)", (folder / "platoon.su").read_text())
    assert {kind for *_, kind in frames} == {"static"}
    # A public function calls the parts, and no part calls another.
    depths = [max(int(x[1]) for x in frames if x[0].startswith("platoon_") == k) for k in (0, 1)]
    print(f"\nflash {flash + data} B, RAM {data + zeroed} B, stack at most {sum(depths)} B")
    assert flash + data < 48_000 and data + zeroed < 2_000 and sum(depths) < 4_000


def test_a_leader_and_two_followers_link_into_one_program(
    code, exported_study, written, strict_compiler, tmp_path
):
    folders = {"lead": written(exported_study("guarded"), 0), "car": code("guarded")}
    for prefix, folder in (folders | {"truck": code("bare")}).items():
        (tmp_path / prefix).mkdir()
        for file in folder.glob("platoon*.[ch]"):
            (tmp_path / prefix / file.name).write_text(prefixed(file.read_text(), prefix))
    (tmp_path / "main.c").write_text("""
        #include <string.h>
        #include "lead/platoon.h"
        #include "car/platoon.h"
        #include "truck/platoon.h"
        int main(void) {
            lead_sender sender; lead_packet sent; car_packet heard;
            car_controller car; truck_controller truck;
            const lead_motion motion = {50, 20, 0};
            lead_sender_init(&sender, 0), car_init(&car, 0), truck_init(&truck, 0);
            if (!lead_send(&sender, 0, &motion, &sent)) return 1;
            memcpy(&heard, &sent, sizeof heard);
            return !car_receive(&car, 0, CAR_PERIOD, &heard);
        }
    """)
    strict_compiler(tmp_path, "main.c", *map(str, tmp_path.glob("*/platoon.c")), "-lm", "-o", "all")
    subprocess.run([tmp_path / "all"], check=True)
