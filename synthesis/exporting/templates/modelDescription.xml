<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription
  fmiVersion="2.0"
  modelName="{{ name }}"
  guid="{{ guid }}"
  description="{{ description }}"
  generationTool="{{ tool }}"
  variableNamingConvention="flat">
  <CoSimulation
    modelIdentifier="{{ identifier }}"
    canHandleVariableCommunicationStepSize="true"
    canNotUseMemoryManagementFunctions="true"
    canGetAndSetFMUstate="true">
    <SourceFiles>
      <File name="fmu.c"/>
      <File name="platoon.c"/>
    </SourceFiles>
  </CoSimulation>
  <UnitDefinitions>
    <Unit name="s"><BaseUnit s="1"/></Unit>
    <Unit name="m"><BaseUnit m="1"/></Unit>
    <Unit name="m/s"><BaseUnit m="1" s="-1"/></Unit>
    <Unit name="m/s2"><BaseUnit m="1" s="-2"/></Unit>
  </UnitDefinitions>
  <LogCategories>
    <Category name="logStatusWarning"/>
    <Category name="logStatusError"/>
  </LogCategories>
  <DefaultExperiment startTime="0" stopTime="{{ stop }}" stepSize="{{ period }}"/>
  <ModelVariables>
{% for variable in variables %}
    <ScalarVariable name="{{ variable.name }}" valueReference="{{ loop.index0 }}" description="{{ variable.meaning }}"
{% if variable.is_output %}
      causality="output" variability="discrete" initial="exact">
{% else %}
      causality="input" variability="continuous">
{% endif %}
      <Real {% if variable.unit %}unit="{{ variable.unit }}" {% endif %}start="{{ variable.start }}"/>
    </ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
    <Outputs>
{% for variable in variables %}
{% if variable.is_output %}
      <Unknown index="{{ loop.index }}" dependencies=""/>
{% endif %}
{% endfor %}
    </Outputs>
  </ModelStructure>
</fmiModelDescription>
