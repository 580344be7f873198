package firmware_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"apdugate/firmware"
)

// server is reached without a socket, so that it can stall on fake time.
type server struct {
	content []byte
	ranges  []string
	// spoil may change a response.
	spoil func(*http.Request, *http.Response)
}

func (s *server) RoundTrip(request *http.Request) (*http.Response, error) {
	s.ranges = append(s.ranges, request.Header.Get("Range"))
	recorder := httptest.NewRecorder()
	if request.URL.String() == "https://files.test/v/apdugate_1.1_arm64?token=secret" {
		http.ServeContent(recorder, request, "", time.Time{}, bytes.NewReader(s.content))
	} else {
		recorder.WriteHeader(http.StatusNotFound)
	}
	response := recorder.Result()
	if s.spoil != nil {
		s.spoil(request, response)
	}
	return response, nil
}

type readerFunc func() error

func (f readerFunc) Read([]byte) (int, error) { return 0, f() }

func TestDownload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		content, inbox := program("1.1", "good"), newHome(t).AgentInbox()
		manifest, s := manifestOf(1, content), &server{content: content}
		download := firmware.Download{
			Client: &http.Client{Transport: s}, URL: "https://files.test/v?token=secret", Progress: func(int64) {},
			Release: must(firmware.Sign(manifest, key)), Manifest: manifest, Program: manifest.Programs[0],
		}
		breakAfter := func(n int64, rest func(*http.Request) io.Reader) {
			s.spoil = func(request *http.Request, response *http.Response) {
				response.Body = io.NopCloser(io.MultiReader(io.LimitReader(response.Body, n), rest(request)))
			}
		}
		fetch := func(says string) {
			t.Helper()
			if wantError(t, inbox.Fetch(t.Context(), download), says); inbox.IsFull() != (says == "<nil>") {
				t.Fatalf("%s: the inbox is full: %t", says, inbox.IsFull())
			}
		}

		s.content = program("1.1", "evil")
		fetch("SHA-256 differs")
		s.content = content
		breakAfter(1000, func(*http.Request) io.Reader { return iotest.ErrReader(io.ErrUnexpectedEOF) })
		fetch("cut short at 1000")
		breakAfter(500, func(request *http.Request) io.Reader {
			return readerFunc(func() error { <-request.Context().Done(); return request.Context().Err() })
		})
		fetch("nothing came for 1m")
		s.content, s.spoil = content[:1500], nil
		fetch("on the server is cut short")
		s.content = append(slices.Clone(content), make([]byte, 1<<20)...) // what is too much is never read
		fetch("<nil>")
		if want := []string{"bytes=0-", "bytes=0-", "bytes=1000-", "bytes=1500-", "bytes=1500-"}; !slices.Equal(s.ranges, want) {
			t.Errorf("it asked for %v", s.ranges)
		}

		must(0, inbox.Folder.Remove(firmware.ReleaseFile))
		breakAfter(1000, func(*http.Request) io.Reader { return iotest.ErrReader(io.ErrUnexpectedEOF) })
		fetch("cut short")
		s.spoil = func(_ *http.Request, response *http.Response) { // a server that knows no ranges
			response.StatusCode, response.Body = http.StatusOK, io.NopCloser(bytes.NewReader(content))
		}
		fetch("<nil>")
		if got := must(os.ReadFile(filepath.Join(string(inbox.Folder), "program"))); !bytes.Equal(got, content) {
			t.Errorf("the inbox holds %d other bytes", len(got))
		}

		must(0, inbox.Folder.Remove(firmware.ReleaseFile))
		s.content, s.spoil = program("1.1", "evil")[:1000], nil
		fetch("cut short")
		s.content = content
		fetch("<nil>")

		must(0, inbox.Folder.Remove(firmware.ReleaseFile))
		s.spoil, download.URL = nil, "https://files.test/elsewhere"
		fetch("404 Not Found")
		download.URL = "file:///etc"
		fetch("must start with")
	})
}
