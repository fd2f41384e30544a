<routes>
    <!-- The IDM of Convoy-v0's drivers, with desired speeds that vary. -->
    <vType id="car" carFollowModel="IDM" accel="1.3" decel="2" tau="1" minGap="2" speedDev="0.1"/>
    <route id="through" edges="before merging after"/>
    <route id="joining" edges="ramp merging after"/>
    <flow id="through" type="car" route="through" begin="0" end="600" period="exp(0.9)" departLane="best" departSpeed="avg"/>
    <flow id="joining" type="car" route="joining" begin="0" end="600" period="exp(0.25)" departSpeed="avg"/>
</routes>
