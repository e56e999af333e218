// A pod that elects a leader with client-go or with etcd's election, and notes when it starts, leads and exits.
//
// go.mod and go.sum are links to those of the cluster's tools, so this uses the same client-go and its build cache.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	coordination "k8s.io/client-go/kubernetes/typed/coordination/v1"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/leaderelection"
	"k8s.io/client-go/tools/leaderelection/resourcelock"
	defaults "k8s.io/component-base/config/v1alpha1"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	file := flag.String("notes", "", "the file to note events in")
	namespace := flag.String("namespace", "", "the Lease's namespace")
	name := flag.String("lease", "", "the Lease's name")
	release := flag.Bool("release", false, "release the Lease on shutdown")
	duration := flag.Duration("duration", 0, "the Lease's duration, if not the recommended one")
	etcdAddress := flag.String("etcd", "", "use the election of this etcd, with that duration as its TTL")
	flag.Parse()

	notes := must(os.OpenFile(*file, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644))
	note := func(what string) { must(fmt.Fprintln(notes, what, time.Now().UnixNano())) }
	running, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	// After any release, which therefore does not count against client-go.
	defer note("exit")
	if *etcdAddress != "" {
		leadByEtcd(running, *etcdAddress, "/"+*namespace+"/"+*name, *duration, note)
		return
	}

	var timing defaults.LeaderElectionConfiguration
	defaults.RecommendedDefaultLeaderElectionConfiguration(&timing)
	// Another duration keeps the recommended proportions.
	scale := 1.0
	if *duration != 0 {
		scale = duration.Seconds() / timing.LeaseDuration.Seconds()
	}
	scaled := func(recommended metav1.Duration) time.Duration {
		// A Lease stores whole seconds, and would cut 3.999 s down to 3.
		return time.Duration(float64(recommended.Duration) * scale).Round(time.Millisecond)
	}
	elector := must(leaderelection.NewLeaderElector(leaderelection.LeaderElectionConfig{
		Lock: &resourcelock.LeaseLock{
			LeaseMeta:  metav1.ObjectMeta{Namespace: *namespace, Name: *name},
			Client:     coordination.NewForConfigOrDie(must(rest.InClusterConfig())),
			LockConfig: resourcelock.ResourceLockConfig{Identity: must(os.Hostname())},
		},
		LeaseDuration:   scaled(timing.LeaseDuration),
		RenewDeadline:   scaled(timing.RenewDeadline),
		RetryPeriod:     scaled(timing.RetryPeriod),
		ReleaseOnCancel: *release,
		Callbacks: leaderelection.LeaderCallbacks{
			OnStartedLeading: func(context.Context) { note("granted") },
			OnStoppedLeading: func() {},
		},
	}))
	note("started")
	elector.Run(running)
}
