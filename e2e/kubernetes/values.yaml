# How the cluster tests' shared install differs from the chart's defaults.
entrypoints:
  registries:
    - {host: docker.io, mirror: "http://10.200.0.1:5000"}
    # test_registries.py starts these, each for one test, so that those tests can run side by side.
    - {host: counted.test, mirror: "http://10.200.0.1:5001"}
    - {host: unwell.test, mirror: "http://10.200.0.1:5002/team"}
    - {host: pointing.test, mirror: "http://10.200.0.1:5003", otherHosts: ["http://10.200.0.1:5004"]}
    - {host: "10.200.0.1:5005", secret: private-registry, otherHosts: ["http://10.200.0.1:5006"]}
interop:
  prefixes:
    "*": [/legacy]
zookeeper:
  bundled:
    # Tests read znodes with Kazoo, and a pod that outlives a reinstall would wait for its kubelet to bring a certificate.
    tls: "off"
    # Three servers that start often share the cores with the tests, and peak speed does not matter.
    jvmOptions: [-XX:+UseSerialGC, -XX:TieredStopAtLevel=1, -Xmx256m]
    # A build on the same disk can hold up an fsync for longer than a lease.
    config: {forceSync: "no"}
