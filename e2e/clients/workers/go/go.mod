module zklock.dev/e2e/worker

go 1.22

require zklock.dev/clients/go v0.2.0

replace zklock.dev/clients/go => ../../../../clients/go
