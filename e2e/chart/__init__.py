"""What the chart renders. These tests need no cluster and no root, only `e2e/cluster/setup tools`."""
