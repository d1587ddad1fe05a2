<?xml version="1.0" encoding="UTF-8"?>
<!--
  What the nodes use when nobody has set a profile. A driver's default shared memory is smaller than one scan, and only
  the driver can enlarge it. So the node asks to be sent to by UDP, into a socket that holds several scans.
-->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>roomy_socket</transport_id>
      <type>UDPv4</type>
      <receiveBufferSize>4194304</receiveBufferSize>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>shared_memory</transport_id>
      <type>SHM</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="roomy_socket" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>roomy_socket</transport_id>
        <transport_id>shared_memory</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
      <defaultUnicastLocatorList>
        <locator>
          <udpv4/>
        </locator>
      </defaultUnicastLocatorList>
    </rtps>
  </participant>
</profiles>
