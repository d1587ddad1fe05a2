<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS for lidar clouds. Its default shared memory segment is 512 kB, smaller than one scan, so a best-effort
  cloud overwrites itself before it is read. Set this in the driver's environment and in the node's:

    export FASTDDS_DEFAULT_PROFILES_FILE=/path/to/fastdds_large_clouds.xml

  Humble and Jazzy call it FASTRTPS_DEFAULT_PROFILES_FILE.
  Each process takes 64 MB of /dev/shm. In a container, raise that limit or share the host's.
-->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <maxMessageSize>16777216</maxMessageSize>
      <segment_size>67108864</segment_size>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
        <transport_id>udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
