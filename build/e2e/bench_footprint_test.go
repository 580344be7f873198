//go:build e2e && bench

package e2e

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/seacl"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

func (p *process) megabytes(field string) float64 {
	return float64(p.procField("status", field)) * 1024 / 1e6
}

// cpuTime adds up the scheduler's own count for each thread, which is finer than ticks.
func (p *process) cpuTime() (total time.Duration) {
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))) {
		if content, err := os.ReadFile(path); err == nil {
			total += time.Duration(must(strconv.Atoi(strings.Fields(string(content))[0])))
		}
	}
	return total
}

func TestMeasureSize(t *testing.T) {
	size := must(os.Stat(release(t, "1.0.0", "arm64") + "/apdugate_1.0.0_arm64")).Size()
	fmt.Printf("%-44s MB %s\n", "the gateway's program for arm64", atMost(float64(size)/1e6, 12))
	fmt.Printf("%-44s MB %.2f\n", "a bare paho client for "+runtime.GOARCH, float64(must(os.Stat(build(t, "bare"))).Size())/1e6)
}

func TestMeasureMemory(t *testing.T) {
	s := newBenchSite(t)
	startPCSCD(t)
	s.startBroker(quietBroker...)
	s.launch("apdugatectl sim")
	gateway, bare := s.startGateway(), s.launch(build(t, "bare"))
	bare.await("ready")
	report := func(when string) float64 {
		ours, beside := gateway.megabytes("VmRSS"), bare.megabytes("VmRSS")
		fmt.Printf("%-44s %8.1f MB beside %8.1f MB: %s; without mapped files, %.1f beside %.1f\n",
			"resident "+when, ours, beside, atMost(ours/beside, 1.5), gateway.megabytes("RssAnon"), bare.megabytes("RssAnon"))
		return ours
	}
	time.Sleep(5 * time.Second)
	report("idle")
	practice := s.dial()
	var resident []float64
	for done := 10; done <= 100_000; done += 10 {
		session := s.open(practice, gw01)
		for range 8 {
			must(session.Run(t.Context(), readGDO))
		}
		if must(session.Finish(t.Context(), readGDO)); done == 20_000 || done == 60_000 || done == 100_000 {
			resident = append(resident, report(fmt.Sprint("at scenario ", done)))
		}
	}
	// The margin is for where the collector happens to be.
	fmt.Printf("%-44s %s\n", "growth from 20,000 to 100,000", atMost(resident[2]/resident[0], 1.05))
}

func TestMeasureIdleCPU(t *testing.T) {
	const span = time.Minute
	s := newBenchSite(t)
	startPCSCD(t)
	s.startBroker(quietBroker...)
	s.launch("apdugatectl sim")
	gateways := []*process{s.startGateway()}
	for i, name := range []string{"gw-02", "gw-03"} {
		chip, port := serveTerminal(t)
		if i == 1 {
			chip.Insert(must(sim.NewEGK()))
		}
		s.run("apdugatectl pki device " + name)
		s.write(name, strings.NewReplacer("gw-01", name, "control.sock", name+".sock", "[trust]", fmt.Sprintf("[[reader]]\ndriver = 'pn532'\nname = 'front'\nbus = 'uart'\nport = %q\n[trust]", port)).Replace(gatewayConfiguration))
		gateways = append(gateways, s.launch(s.program+" run --config "+name))
	}
	time.Sleep(3 * time.Second)
	var before []time.Duration
	for _, gateway := range gateways {
		before = append(before, gateway.cpuTime())
	}
	time.Sleep(span)
	for i, what := range []string{"PC/SC", "an empty PN532 on a UART", "a PN532 that holds a card"} {
		fmt.Printf("%-44s %% %s\n", "idle CPU with "+what, atMost(100*(gateways[i].cpuTime()-before[i]).Seconds()/span.Seconds(), []float64{0.1, 1, 1}[i]))
	}
}

// workload is scenarios on several cards at once, each with commands that send and fetch so many bytes.
type workload struct{ readers, commands, bytes int }

// run returns the median time for one scenario on every card, and the peak memory of a fresh gateway.
// The cards come over TCP, since vpcd has only two slots.
func (w workload) run(s *site) (time.Duration, float64) {
	const rounds = 300
	s.configure("[trust]", "[cards]\ntypes = ['any']\n[[reader]]\ndriver = 'seacl'\nname = 'tcp'\n[trust]")
	gateway, practice := s.launch(s.program+" run --config gateway.toml"), s.dial()
	defer gateway.stop(syscall.SIGTERM)
	defer practice.Close()
	s.awaitCards(0)
	answer := strings.Repeat("00", w.bytes) + "9000"
	for range w.readers {
		conn := must(new(net.Dialer).DialContext(s.t.Context(), "tcp", seacl.DefaultAddress))
		go seacl.Serve(s.t.Context(), conn, "card", func(_ context.Context, request seacl.Request, _ []byte) (string, error) { //nolint:errcheck // the gateway would show it
			return map[bool]string{true: "3B800181", false: answer}[request == seacl.ColdReset], nil
		})
	}
	s.awaitCards(w.readers)
	var requests [][]api.Request
	command := scenario.Command(apdu.Command{CLA: 0x80, Data: make([]byte, w.bytes), Ne: w.bytes}.Bytes())
	for _, card := range must(practice.Cards(s.t.Context(), gw01)) {
		session := s.open(practice, client.Target{Device: gw01.Device, CardHandle: card.Handle})
		requests = append(requests, presigned(s.signer(), session, rounds, slices.Repeat(scenario.Scenario7816{command}, w.commands)))
	}
	var took timings
	for round := range rounds {
		took.time(func() {
			var calls sync.WaitGroup
			for _, ofCard := range requests {
				calls.Go(func() { must(practice.Do(s.t.Context(), gw01.Device, ofCard[round])) })
			}
			calls.Wait()
		})
	}
	return took.quantile(0.5), gateway.megabytes("VmHWM")
}

func TestMeasureTenfold(t *testing.T) {
	s := newBenchSite(t)
	s.startBroker(quietBroker...)
	usualTime, usualPeak := workload{1, 10, 200}.run(s)
	for i, w := range []workload{{1, 100, 200}, {1, 10, 2000}, {10, 10, 200}} {
		took, peak := w.run(s)
		what := "10 times the " + []string{"commands", "bytes", "readers"}[i]
		compare(what+", time", took, usualTime, 11)
		fmt.Printf("%-44s %8.1f MB beside %8.1f MB: %s\n", what+", peak memory", peak, usualPeak, atMost(peak/usualPeak, 11))
	}
}
