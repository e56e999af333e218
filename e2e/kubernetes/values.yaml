# How the cluster tests' shared install differs from the chart's defaults.
interop:
  prefixes:
    "*": [/legacy]
zookeeper:
  bundled:
    # Three servers that start often share the cores with the tests, and peak speed does not matter.
    jvmOptions: [-XX:+UseSerialGC, -XX:TieredStopAtLevel=1, -Xmx256m]
    # A build on the same disk can hold up an fsync for longer than a lease.
    config: {forceSync: "no"}
