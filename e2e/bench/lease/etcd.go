package main

import (
	"context"
	"log"
	"os"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
)

// leadByEtcd returns when the pod is to stop, or when the client finds that its lease is over.
func leadByEtcd(running context.Context, address, name string, ttl time.Duration, note func(string)) {
	client := must(etcd.New(etcd.Config{Endpoints: []string{address}}))
	session := must(concurrency.NewSession(client, concurrency.WithTTL(int(ttl.Seconds()))))
	note("started")
	if err := concurrency.NewElection(session, name).Campaign(running, must(os.Hostname())); err != nil {
		log.Print(err)
		return
	}
	note("granted")
	select {
	case <-running.Done():
	case <-session.Done():
	}
}
