package seacl_test

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/drivers/seacl"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The specification's three examples.
const (
	exampleReset    = `{"data":"","request":10,"timeout":30000}`
	exampleSelect   = `{"data":"00A40004023F00","request":6,"timeout":5000}`
	exampleATR      = "3B 9F 96 80 3F C7 82 80 31 E0 73 F6 21 57 57 4A 33 05 81 60 61 00 FA"
	exampleResponse = `{"client_description":"OK","err_card_code":0,"err_card_description":"OK","err_client_code":0,"err_server_code":0,` +
		`"err_server_description":"OK","err_terminal_code":0,"response":"` + exampleATR + `","terminal_description":"OK"}`
)

// wire is the other end, which shares no code with the package.
type wire struct{ net.Conn }

func frame(body string) []byte {
	return append([]byte{0, byte(len(body) >> 16), byte(len(body) >> 8), byte(len(body))}, body...)
}

func (w wire) send(body string) { must(w.Write(frame(body))) }

// next returns "closed" at the end.
func (w wire) next() string {
	var size uint32
	if binary.Read(w, binary.BigEndian, &size) != nil {
		return "closed"
	}
	body, err := io.ReadAll(io.LimitReader(w, int64(size)))
	if errors.Is(err, io.ErrClosedPipe) { // by this end; the other's close is an EOF
		return "closed"
	}
	return string(must(body, err))
}

func serve(t *testing.T, terminal seacl.Terminal) (wire, <-chan error) {
	ours, theirs := net.Pipe()
	ended := make(chan error, 1)
	go func() { ended <- seacl.Serve(t.Context(), theirs, "client_contact - Grün\n", terminal) }()
	if name := (wire{ours}).next(); name != "client_contact - Gr?n?" {
		t.Errorf("the name is %q", name)
	}
	return wire{ours}, ended
}

func accept(t *testing.T) (wire, *seacl.Peer) {
	ours, theirs := net.Pipe()
	t.Cleanup(func() { ours.Close() })
	go wire{ours}.send("card")
	return wire{ours}, must(seacl.Accept(t.Context(), theirs))
}

func TestExamplesByteForByte(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, peer := accept(t)
		go func() {
			for _, want := range []string{exampleReset, exampleSelect} {
				if got := client.next(); got != want {
					t.Errorf("the server sent %s", got)
				}
				client.send(exampleResponse)
			}
		}()
		if atr, err := peer.Do(t.Context(), seacl.ColdReset, nil, 30*time.Second); atr != exampleATR {
			t.Errorf("got %q, %v", atr, err)
		}
		must(peer.Do(t.Context(), seacl.Transmit, []byte{0x00, 0xA4, 0x00, 0x04, 0x02, 0x3F, 0x00}, 5*time.Second))

		var heard []string
		server, _ := serve(t, func(ctx context.Context, request seacl.Request, data []byte) (string, error) {
			deadline, _ := ctx.Deadline()
			heard = append(heard, fmt.Sprintf("%d %X %v", request, data, time.Until(deadline)))
			return exampleATR, nil
		})
		for _, command := range []string{exampleReset, exampleSelect} {
			if server.send(command); server.next() != exampleResponse {
				t.Error("the client's response differs")
			}
		}
		if got := fmt.Sprint(heard); got != "[10  30s 6 00A40004023F00 5s]" {
			t.Errorf("the terminal heard %s", got)
		}
	})
}

func TestClientAnswersWhatIsWrongAndGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sent := 0
		server, ended := serve(t, func(_ context.Context, _ seacl.Request, data []byte) (string, error) {
			sent++
			time.Sleep(time.Duration(data[0]) * time.Second) // it heeds no timeout
			return fmt.Sprintf("%X", data), nil
		})
		for _, c := range []struct{ command, want string }{
			{`{"request":3,"data":"0a 0B"}`, `"response":"0a 0B"`},
			{``, `"err_client_code":-6`}, {`{"request":6`, `"err_client_code":-6`}, {`{"request":"6"}`, `"err_client_code":-6`},
			{`null`, `"err_client_code":-6`}, {`{"data":"00"}`, `"err_client_code":-6`}, {`{"request":6,"data":"0g"}`, `"err_client_code":-6`},
			{`{"request":0}`, `"err_client_code":-5`}, {`{"request":4}`, `"err_client_code":-5`}, {`{"request":5}`, `"err_client_code":-5`},
			{`{"request":20}`, `"err_client_code":-5`}, {`{"request":21}`, `"err_client_code":-5`}, {`{"request":22}`, `"err_client_code":-5`},
			{`{"request":6,"data":"09","timeout":1000}`, `"err_client_code":-1`},
			{`{"request":6,"data":"00","timeout":1000}`, `was not sent`},
			{`{"request":6,"data":"01","timeout":9223372036854775807}`, `"response":"01"`}, // and not the late 09
		} {
			server.send(c.command)
			if got := server.next(); !strings.Contains(got, c.want) || strings.Count(got, `":`) != 9 {
				t.Errorf("%s: got %s", c.command, got)
			}
		}
		if server.send(`{"request":2}`); server.next() != "closed" || <-ended != nil || sent != 2 {
			t.Errorf("it did not leave in silence, or sent %d commands", sent)
		}
	})
}

func TestClientDropsABrokenServer(t *testing.T) {
	for says, start := range map[string]string{"4294967295 bytes": "\xff\xff\xff\xff", "stalled for 10s": "\x00\x00\x00\x09{", "timeout": string(frame(`{"request":3}`))} {
		synctest.Test(t, func(t *testing.T) {
			server, ended := serve(t, nil)
			must(server.Write([]byte(start))) // and it reads nothing
			if err := <-ended; !strings.Contains(fmt.Sprint(err), says) {
				t.Errorf("got %v, want %s", err, says)
			}
		})
	}
}

func TestServerDropsABrokenClient(t *testing.T) {
	for _, c := range []struct {
		answer string
		want   seacl.Code
	}{
		{"", seacl.ErrTimeout}, {"close", seacl.ErrClientClosed}, {"\x7f\x00\x00\x00", seacl.ErrNetwork}, {"\x00\x00", seacl.ErrNetwork},
		{string(frame("{")), seacl.ErrJSONParsing}, {string(frame("{}")), seacl.ErrJSONParsing},
	} {
		synctest.Test(t, func(t *testing.T) {
			client, peer := accept(t)
			go func() {
				if client.next(); c.answer == "close" {
					client.Close()
				} else if c.answer != "" {
					must(client.Write([]byte(c.answer)))
				}
			}()
			_, err := peer.Do(t.Context(), seacl.Transmit, []byte{1}, time.Minute)
			_, again := peer.Do(t.Context(), seacl.Transmit, []byte{1}, time.Minute)
			if !errors.Is(err, c.want) || errors.Is(err, seacl.ErrNotSent) || !errors.Is(again, seacl.ErrNotSent) {
				t.Errorf("%q: got %v, and then %v", c.answer, err, again)
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		client, peer := accept(t)
		client.send(exampleResponse) // unasked
		<-peer.Gone()
		_, silent := net.Pipe()
		if _, err := seacl.Accept(t.Context(), silent); err == nil {
			t.Error("a client without a name was taken")
		}
	})
}

func TestCRC(t *testing.T) {
	// The check value of CRC-16/XMODEM, and FeliCa's usual polling frame.
	if got := fmt.Sprintf("%X %X", seacl.AppendCRC([]byte("123456789"))[9:], seacl.AppendCRC([]byte{6, 0, 0xFF, 0xFF, 0, 0})); got != "31C3 0600FFFF00000921" {
		t.Errorf("got %s", got)
	}
}

func FuzzServe(f *testing.F) {
	f.Add(slices.Concat(frame(exampleSelect), frame(exampleReset), []byte{0, 0}))
	f.Fuzz(func(t *testing.T, stream []byte) {
		server, ended := serve(t, func(context.Context, seacl.Request, []byte) (string, error) { return "", errors.New("\xff") })
		go func() {
			_, _ = server.Write(stream)
			server.Close()
		}()
		for response := server.next(); response != "closed"; response = server.next() {
			if strings.HasSuffix(response, "}") && !json.Valid([]byte(response)) {
				t.Errorf("got %q", response)
			}
		}
		t.Log(<-ended)
	})
}
