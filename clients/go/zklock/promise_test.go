package zklock

import (
	"testing"
	"time"
)

const ms = time.Millisecond

func TestAPromiseEndsAtTheEarlierOfItsTwoTimes(t *testing.T) {
	for name, c := range map[string]struct {
		length, until int64
		now           time.Duration
		want          promise
	}{
		"read late":    {5000, 15_000, 60_000 * ms, promise{14_000 * ms, 15_000 * ms}},
		"clock offset": {5000, 15_000, 9000 * ms, promise{13_000 * ms, 14_000 * ms}},
		"very short":   {200, 10_200, 10_000 * ms, promise{10_100 * ms, 10_200 * ms}},
	} {
		if got := promiseOf(event{ValidForMs: c.length, ValidUntilBootMs: c.until}, c.now); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestWhichEventsPutOffTheStop(t *testing.T) {
	holding := func(sent, end int64) event { return event{ValidForMs: end - sent, ValidUntilBootMs: end} }
	releasing := func(sent, end int64) event {
		return event{State: "releasing", ValidForMs: end - sent, ValidUntilBootMs: end}
	}
	first := holding(10_000, 20_000)
	for name, c := range map[string]struct {
		grace  time.Duration
		events []event
		stopAt time.Duration
	}{
		"a renewal":                {0, []event{first, holding(11_000, 21_000)}, 19_000 * ms},
		"a lease that runs down":   {0, []event{first, holding(17_000, 20_000)}, 19_400 * ms},
		"the same in a long grace": {time.Hour, []event{first, releasing(17_000, 20_000)}, 19_400 * ms},
		"an earlier end":           {0, []event{first, holding(17_000, 19_500)}, 18_000 * ms},
		"a short grace":            {time.Second, []event{first, releasing(11_000, 12_000)}, 11_800 * ms},
		"the end of a grace":       {10 * time.Second, []event{first, releasing(11_000, 21_000), releasing(18_000, 21_000)}, 19_000 * ms},
		"an owner's grace":         {time.Hour, []event{releasing(10_000, 20_000), releasing(17_000, 20_000)}, 18_000 * ms},
	} {
		promises := newSchedule(c.events[0], c.grace)
		var got promise
		for _, e := range c.events {
			got = promises.next(e, e.sentAt())
		}
		if got.stopAt != c.stopAt {
			t.Errorf("%s: it stops at %v, and not at %v", name, got.stopAt, c.stopAt)
		}
	}
}
