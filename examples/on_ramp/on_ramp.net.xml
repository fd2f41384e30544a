<!-- A motorway of two lanes and 3 km, with an on-ramp whose acceleration lane is 250 m long. -->
<net version="1.20">
    <location netOffset="0,0" convBoundary="0,-30,3000,10" origBoundary="0,-30,3000,10" projParameter="!"/>
    <edge id="before" from="start" to="join">
        <lane id="before_0" index="0" speed="30" length="2000" shape="0,3.2 2000,3.2"/>
        <lane id="before_1" index="1" speed="30" length="2000" shape="0,6.4 2000,6.4"/>
    </edge>
    <edge id="ramp" from="ramp_start" to="join">
        <lane id="ramp_0" index="0" speed="22" length="300" shape="1701.5,-30 2000,0"/>
    </edge>
    <edge id="merging" from="join" to="drop">
        <lane id="merging_0" index="0" speed="30" length="250" acceleration="1" shape="2000,0 2250,0"/>
        <lane id="merging_1" index="1" speed="30" length="250" shape="2000,3.2 2250,3.2"/>
        <lane id="merging_2" index="2" speed="30" length="250" shape="2000,6.4 2250,6.4"/>
    </edge>
    <edge id="after" from="drop" to="end">
        <lane id="after_0" index="0" speed="30" length="750" shape="2250,3.2 3000,3.2"/>
        <lane id="after_1" index="1" speed="30" length="750" shape="2250,6.4 3000,6.4"/>
    </edge>
    <junction id="start" type="dead_end" x="0" y="8" incLanes="" intLanes=""/>
    <junction id="ramp_start" type="dead_end" x="1701.5" y="-30" incLanes="" intLanes=""/>
    <junction id="join" type="unregulated" x="2000" y="8" incLanes="ramp_0 before_0 before_1" intLanes=""/>
    <junction id="drop" type="unregulated" x="2250" y="8" incLanes="merging_0 merging_1 merging_2" intLanes=""/>
    <junction id="end" type="dead_end" x="3000" y="8" incLanes="after_0 after_1" intLanes=""/>
    <connection from="ramp" to="merging" fromLane="0" toLane="0" dir="s" state="M"/>
    <connection from="before" to="merging" fromLane="0" toLane="1" dir="s" state="M"/>
    <connection from="before" to="merging" fromLane="1" toLane="2" dir="s" state="M"/>
    <connection from="merging" to="after" fromLane="1" toLane="0" dir="s" state="M"/>
    <connection from="merging" to="after" fromLane="2" toLane="1" dir="s" state="M"/>
</net>
