"""The order in which a graph's nodes are evaluated, and their fusion into loops over rows.

A node is evaluated as late as it can be. Nodes with as many rows share a *pass*, and a new pass
starts only where one row needs another's value. What one pass hands to another goes through memory.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxplatoon.codegen.graph import Block, Break, Buffer, Call, Commit, Graph, If, Loop, Node


@dataclasses.dataclass
class Pass:
    """`order` also holds the nodes that it only reads back. Those that it evaluates are `own`."""

    rows: int
    order: list[Node]
    own: set[Node]


@dataclasses.dataclass
class Control:
    """A loop or a branch. `test` ends with its condition."""

    statement: Loop | Break | If | Call
    test: Pass | None
    body: list["Pass | Control"]


class Schedule:
    """`steps` are the whole program, and `saved` the nodes that need a place in memory."""

    def __init__(self, graph: Graph) -> None:
        self.saved: set[Node] = set()
        self._done: set[Node] = set()
        self.steps = self._block(graph.root)[0]

    def _block(self, block: Block) -> tuple[list[Pass | Control], set[Node]]:
        """Its steps, and the nodes of the blocks around it that those read."""
        steps: list[Pass | Control] = []
        outer: set[Node] = set()
        for statement in block.statements:
            if isinstance(statement, Commit):
                steps += self._passes(block, statement.kept, statement.stores, outer)
                continue
            if isinstance(statement, Call):
                steps.append(Control(statement, None, []))
                continue
            body, needed = (
                ([], set()) if isinstance(statement, Break) else self._block(statement.body)
            )
            condition = [] if isinstance(statement, Loop) else [statement.condition]
            steps += self._passes(block, [*sorted(needed, key=_number), *condition], [], outer)
            test = self._ordered(1, condition, set(), set()) if condition else None
            steps.append(Control(statement, test, body))
        return steps, outer

    def _passes(
        self, block: Block, wanted: list[Node], stores: list[Node], outer: set[Node]
    ) -> list[Pass]:
        written: dict[Buffer | None, list[Node]] = defaultdict(list)
        for store in stores:
            written[store.buffer].append(store)
        found: set[Node] = set()
        waiting = [*wanted, *stores]
        while waiting:
            node = waiting.pop()
            if node in found or node in self._done:
                continue
            if node.block is block or _is_reread(node):
                found.add(node)
                waiting += node.operands
            else:
                outer.add(node)
        # A load that a store of another row could reach goes before all the stores.
        early = {
            node
            for node in found
            if node.op == "load"
            and not all(_is_apart(node, x) for x in written.get(node.buffer, ()))
        }
        lead: dict[Node, int] = defaultdict(int)
        groups: dict[tuple[int, int], list[Node]] = defaultdict(list)
        for node in sorted(found, key=_number, reverse=True):
            lead[node] = max(lead[node], node in early)
            for operand in node.operands:
                crosses = node.op == "take" or operand.op == "reduce"
                lead[operand] = max(lead[operand], lead[node] + crosses)
            if node in early or not _is_reread(node):
                rows = node.operands[0].rows if node.op == "reduce" else node.rows
                groups[-lead[node], rows].append(node)
        passes = []
        for (_, rows), nodes in sorted(groups.items()):
            read = {operand for node in nodes for operand in node.operands}
            ends = [node for node in reversed(nodes) if node not in read]
            passes.append(self._ordered(rows, ends, set(nodes), early))
            self._done.update(nodes)
        return passes

    def _ordered(self, rows: int, ends: Iterable[Node], own: set[Node], early: set[Node]) -> Pass:
        """Depth first, which keeps few values alive. A store waits for the loads of its buffer."""
        loads = defaultdict(list)
        for node in sorted({x for each in own for x in (each, *each.operands)}, key=_number):
            if node.op == "load":
                loads[node.buffer].append(node)
        order: dict[Node, None] = {}
        own = set(own)
        stack = [(node, False) for node in reversed(list(ends))]
        while stack:
            node, is_ready = stack.pop()
            if node in order:
                continue
            if _is_reread(node) and node not in early and node not in self._done:
                own.add(node)
                self.saved.update(node.operands)
            elif node not in own:
                self.saved.add(node)
            elif not is_ready:
                before = loads[node.buffer] if node.op in ("store", "increase") else []
                stack += [(node, True), *((x, False) for x in reversed([*node.operands, *before]))]
                continue
            order[node] = None
        return Pass(rows, list(order), own)


def _number(node: Node) -> int:
    return node.number


def _is_reread(node: Node) -> bool:
    """Whether it is no dearer to evaluate again than to read back."""
    if node.op == "load":
        return not (node.operands or node.is_invariant)
    return node.op in ("constant", "take")


def _is_apart(load: Node, store: Node) -> bool:
    """Whether the store leaves alone all that the load reads, but in its own row."""
    if load.operands or len(store.operands) > 2:
        return False
    if load.rows == store.rows > 1 and np.array_equal(load.data, store.data):
        return np.unique(load.data).size == load.rows
    return set(load.data.tolist()).isdisjoint(store.data.tolist())
