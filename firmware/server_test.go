package firmware_test

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/firmware"
)

type transportFunc func(*http.Request) *http.Response

func (f transportFunc) RoundTrip(request *http.Request) (*http.Response, error) {
	return f(request), request.Context().Err()
}

// endless gives bytes for as long as its request lasts.
type endless struct {
	request *http.Request
	// each read takes so long, and gives so many.
	takes time.Duration
	gives int
}

func (e endless) Read(buffer []byte) (int, error) {
	select {
	case <-time.After(e.takes):
		return min(len(buffer), e.gives), nil
	case <-e.request.Context().Done():
		return 0, e.request.Context().Err()
	}
}

func answer(status int, body io.Reader, header, value string) *http.Response {
	return &http.Response{StatusCode: status, Body: io.NopCloser(body), Header: http.Header{header: {value}}}
}

func TestWebServerCanOnlyHoldAnUpdateBack(t *testing.T) {
	content := program("1.2", "good")
	serve := func(body []byte) transportFunc {
		return func(*http.Request) *http.Response { return answer(http.StatusOK, bytes.NewReader(body), "", "") }
	}
	stream := func(takes time.Duration, gives int) transportFunc {
		return func(r *http.Request) *http.Response { return answer(http.StatusOK, endless{r, takes, gives}, "", "") }
	}
	redirect := func(to string, then transportFunc) transportFunc {
		return func(r *http.Request) *http.Response {
			if r.URL.Host == "other.test" {
				return then(r)
			}
			return answer(http.StatusFound, endless{r, time.Millisecond, 1 << 20}, "Location", to)
		}
	}
	for name, c := range map[string]struct {
		server transportFunc
		says   string
	}{
		"another program":       {serve(program("1.2", "evil")), "SHA-256 differs"},
		"an older release":      {serve(program("1.1", "good")), "SHA-256 differs"},
		"a shorter file":        {serve(content[:100]), "cut short"},
		"an endless body":       {stream(time.Millisecond, 1<<20), "SHA-256 differs"},
		"a trickle":             {stream(50*time.Second, 1), "cut short at 7"},
		"silence":               {stream(never, 1), "nothing came for 1m"},
		"empty reads":           {stream(time.Second, 0), "nothing came for 1m"},
		"a redirect to another": {redirect("http://other.test/", serve(program("1.2", "evil"))), "SHA-256 differs"},
		"a loop of redirects":   {redirect("/again", nil), "stopped after 10 redirects"},
		"another range": {func(*http.Request) *http.Response {
			return answer(http.StatusPartialContent, bytes.NewReader(content), "Content-Range", "bytes 5-9/10")
		}, "answered 206"},
		"a redirect to the real one": {redirect("http://other.test/", serve(content)), "<nil>"},
		"more than was signed":       {serve(append(bytes.Clone(content), make([]byte, 1<<20)...)), "<nil>"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				home := newHome(t)
				m, manifest, began := newMachine(t, home.Lasting), manifestOf(2, content), time.Now()
				download := firmware.Download{
					Client: &http.Client{Transport: c.server}, URL: "https://files.test/v", Progress: func(int64) {},
					Release: must(firmware.Sign(manifest, key)), Manifest: manifest, Program: manifest.Programs[0],
				}
				wantError(t, home.AgentInbox().Fetch(t.Context(), download), c.says)
				if time.Since(began) > time.Hour {
					t.Errorf("it held the attempt for %v", time.Since(began))
				}
				for _, file := range must(filepath.Glob(home.Path("inbox/*"))) {
					if size := must(os.Stat(file)).Size(); size > int64(len(content)) {
						t.Errorf("%s has %d bytes", file, size)
					}
				}
				must(0, m.updater.Work(t.Context(), home))
				if c.says != "<nil>" {
					m.wantRunning("1.0")
					download.Client.Transport = serve(content) // nothing that it left spoils an honest server's work
					must(0, home.AgentInbox().Fetch(t.Context(), download))
					must(0, m.updater.Work(t.Context(), home))
				}
				m.wantRunning("1.2")
				if slot := must(os.ReadFile(home.Path(m.state().Current.Slot))); !bytes.Equal(slot, content) {
					t.Errorf("the slot starts with %q", strings.Fields(string(slot))[:2])
				}
			})
		})
	}
}
