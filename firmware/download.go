package firmware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// stallTimeout bounds a silence, and downloadTimeout one attempt on a slow line.
	stallTimeout    = time.Minute
	downloadTimeout = time.Hour
	partSuffix      = ".part"
)

// Download is a program to fetch.
type Download struct {
	Client *http.Client
	// URL is the release's folder. It need not be trusted.
	URL      string
	Release  Release
	Manifest Manifest
	Program  Program
	// Progress hears how many bytes there are so far.
	Progress func(have int64)
}

// CheckURL refuses what cannot be a release's folder.
func CheckURL(address string) error {
	if u, err := url.Parse(address); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return errors.New("the release's URL must start with https:// or http://")
	}
	return nil
}

// Fetch downloads a program and hands it over. What has come is kept for the next attempt.
func (in Inbox) Fetch(ctx context.Context, d Download) error {
	if err := in.Download(ctx, d); err != nil {
		return err
	}
	return in.HandOver(d)
}

// Download is the first half of [Inbox.Fetch]. It asks the server for nothing if the program is there already.
func (in Inbox) Download(ctx context.Context, d Download) error {
	if err := CheckURL(d.URL); err != nil {
		return err
	}
	name := d.Program.SHA256 + partSuffix
	in.DropDownloads(name)
	part, err := os.OpenFile(in.Folder.path(name), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return explainFull(err)
	}
	defer part.Close()
	if err = d.completeAndCheck(ctx, part); errors.Is(err, syscall.ENOSPC) {
		in.DropDownloads("") // the gateway needs the room more
	}
	if err != nil {
		return explainFull(err)
	}
	return explainFull(part.Sync())
}

// HandOver is the second half.
func (in Inbox) HandOver(d Download) error {
	if err := in.Folder.Rename(d.Program.SHA256+partSuffix, programFile); err != nil {
		return explainFull(err)
	}
	return replace(in.Folder, ReleaseFile, d.Release.Encode())
}

// DropDownloads removes unfinished downloads but one.
func (in Inbox) DropDownloads(except string) {
	entries, _ := os.ReadDir(string(in.Folder))
	for _, entry := range entries {
		if entry.Name() != except && filepath.Ext(entry.Name()) == partSuffix {
			_ = in.Folder.Remove(entry.Name())
		}
	}
}

// completeAndCheck starts afresh if what an earlier attempt left turns out to be wrong.
func (d Download) completeAndCheck(ctx context.Context, part *os.File) error {
	have, err := part.Seek(0, io.SeekEnd)
	if err == nil && have < d.Program.Size {
		err = d.complete(ctx, part, have)
	}
	if err != nil {
		return err
	}
	wrong := d.Program.Copy(io.Discard, io.NewSectionReader(part, 0, d.Program.Size+1))
	if wrong == nil {
		return nil
	}
	if err := part.Truncate(0); err != nil || have == 0 {
		return wrong
	}
	return d.completeAndCheck(ctx, part)
}

func (d Download) complete(ctx context.Context, part *os.File, have int64) error {
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stall := time.AfterFunc(stallTimeout, func() { abort(fmt.Errorf("nothing came for %v", stallTimeout)) })
	defer stall.Stop()

	response, err := d.request(ctx, have)
	if err != nil {
		return fmt.Errorf("downloading %s: %w", d.Manifest.FileName(d.Program), cmp.Or(context.Cause(ctx), err))
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK { // the server knows no ranges
		have = 0
		if err = part.Truncate(0); err != nil {
			return err
		}
	}
	for buffer := make([]byte, 32<<10); have < d.Program.Size; {
		n, readErr := response.Body.Read(buffer[:min(int64(len(buffer)), d.Program.Size-have)])
		if _, err := part.Write(buffer[:n]); err != nil {
			return err
		}
		if n > 0 {
			stall.Reset(stallTimeout)
		}
		have += int64(n)
		d.Progress(have)
		if readErr != nil && have < d.Program.Size {
			cause := cmp.Or(context.Cause(ctx), readErr)
			return fmt.Errorf("the download is cut short at %d of %d bytes: %w", have, d.Program.Size, cause)
		}
	}
	return nil
}

func (d Download) request(ctx context.Context, from int64) (*http.Response, error) {
	address, err := url.JoinPath(d.URL, d.Manifest.FileName(d.Program))
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-", from))
	response, err := d.Client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return nil, failure.Err // without the URL, which may hold a token
	} else if err != nil {
		return nil, err
	}
	resumes := response.StatusCode == http.StatusPartialContent &&
		strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", from))
	if response.StatusCode == http.StatusOK || resumes {
		return response, nil
	}
	response.Body.Close()
	if response.StatusCode == http.StatusRequestedRangeNotSatisfiable {
		return nil, fmt.Errorf("the file on the server is cut short at %d of %d bytes", from, d.Program.Size)
	}
	return nil, fmt.Errorf("the server answered %d %s", response.StatusCode, http.StatusText(response.StatusCode))
}
