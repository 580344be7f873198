//go:build e2e && bench

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
)

func TestMeasureFleet(t *testing.T) {
	const gateways, workers, span = 1000, 32, 20 * time.Second
	s := newBenchSite(t)
	s.run("apdugatectl pki client operator")
	var names []string
	for number := range gateways {
		names = append(names, fmt.Sprintf("gw-01-%04d", number+1))
	}
	s.ListGateways(names...)
	broker := s.startBroker(quietBroker...)
	emptyBroker := broker.megabytes("VmRSS")
	s.configure()
	awaitAllOnline := func() {
		var online sync.Map
		var count atomic.Int64
		operator := s.dialAs("operator", patience)
		defer operator.Close()
		must(0, operator.Watch(t.Context(), api.AnyDevice, func(news client.News) {
			if news.Status != nil && news.Status.Online {
				if _, known := online.LoadOrStore(news.Device, true); !known {
					count.Add(1)
				}
			}
		}))
		eventually(t, "the whole fleet", func() bool { return count.Load() == gateways })
	}
	fleet := s.launch(fmt.Sprint("apdugatectl sim gateway gateway.toml --pki pki --count ", gateways))
	awaitAllOnline()
	time.Sleep(2 * time.Second)
	idle := broker.cpuTime()
	time.Sleep(2 * span)
	fmt.Printf("%d gateways idle: the broker takes %.0f kB for each, and %.2f%% of a core\n",
		gateways, (broker.megabytes("VmRSS")-emptyBroker)*1000/gateways, 100*(broker.cpuTime()-idle).Seconds()/(2*span).Seconds())

	var listing timings
	for range 3 {
		listing.time(func() {
			if output := s.run("apdugatectl fleet status --inventory inventory.toml" + operatorFlags); !strings.Contains(output, "1000 of 1000 online") {
				t.Fatalf("it ends in: %s", output[max(len(output)-200, 0):])
			}
		})
	}
	fmt.Printf("fleet status: %.2f s\n", listing.quantile(0.5).Seconds())

	practice, signer := s.dial(), s.signer()
	serve := func(number int) {
		session := must(practice.Open(t.Context(), client.Target{Device: api.Device(fmt.Sprintf("gw-01-%04d", number+1))}, signer, client.SessionOptions{}))
		must(session.Finish(t.Context(), slices.Repeat(readGDO, 10)))
	}
	for number := range gateways { // each asks OCSP once
		serve(number)
	}
	var sessions atomic.Int64
	var running sync.WaitGroup
	brokerBefore, fleetBefore, began := broker.cpuTime(), fleet.cpuTime(), time.Now()
	for worker := range workers {
		running.Go(func() {
			for turn := 0; time.Since(began) < span; turn++ {
				serve(worker + workers*(turn%(gateways/workers)))
				sessions.Add(1)
			}
		})
	}
	running.Wait()
	each := func(cpu time.Duration) float64 { return ms(cpu) / float64(sessions.Load()) }
	fmt.Printf("sessions of 10 commands: %.0f a second; each takes %.2f ms of the broker's CPU and %.2f ms of a gateway's\n",
		float64(sessions.Load())/time.Since(began).Seconds(), each(broker.cpuTime()-brokerBefore), each(fleet.cpuTime()-fleetBefore))
	practice.Close()

	broker.stop(syscall.SIGKILL)
	time.Sleep(5 * time.Second)
	broker, began = s.startBroker(quietBroker...), time.Now()
	awaitAllOnline()
	fmt.Printf("after 5 s without the broker, all were online again in %.1f s; each took %.2f ms of its CPU\n", time.Since(began).Seconds(), ms(broker.cpuTime())/gateways)
}
