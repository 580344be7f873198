// Package local is the agent's end of the control socket.
package local

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"apdugate/agent/control"
	"apdugate/agent/internal/socket"
	"apdugate/scenario"
)

const (
	// maxPerUser is counted for each user, so that nobody can shut root out.
	maxPerUser = 8
	// writeTimeout drops a caller that has stopped reading.
	writeTimeout = 10 * time.Second
)

// Listen takes the socket's path over from a dead agent, but not from a live one.
func Listen(ctx context.Context, path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil { //nolint:gosec // anyone may knock
		return nil, err
	}
	if other, err := control.Dial(ctx, path); err == nil {
		other.Close()
		return nil, fmt.Errorf("another agent listens on %s", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		os.Remove(path)
	}
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil { //nolint:gosec // peer credentials decide, and can say why not
		listener.Close()
		return nil, err
	}
	return listener, nil
}

// Serve has serve talk to each caller until ctx ends, and then waits for them all.
func Serve(ctx context.Context, listener net.Listener, serve func(context.Context, *Caller)) {
	var callers sync.WaitGroup
	defer callers.Wait()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var mu sync.Mutex
	connections := map[int]int{}
	count := func(uid, change int) int {
		mu.Lock()
		defer mu.Unlock()
		connections[uid] += change
		return connections[uid]
	}
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, perhaps
			time.Sleep(100 * time.Millisecond)
			continue
		}
		uid, err := peerOf(socket)
		if err != nil {
			socket.Close()
			continue
		}
		if count(uid, 1) > maxPerUser {
			count(uid, -1)
			socket.Close()
			continue
		}
		callers.Go(func() {
			defer count(uid, -1)
			talk(ctx, socket, uid, serve)
		})
	}
}

// Caller is one connection.
type Caller struct {
	User
	socket   net.Conn
	requests chan control.Request
}

// talk reads ahead, so that serve's context ends as soon as the caller hangs up.
func talk(ctx context.Context, socket net.Conn, uid int, serve func(context.Context, *Caller)) {
	ctx, hangUp := context.WithCancel(ctx)
	c := &Caller{User: lookUp(uid), socket: socket, requests: make(chan control.Request)}
	var reading sync.WaitGroup
	defer reading.Wait()
	defer socket.Close()
	defer hangUp()
	reading.Go(func() {
		defer hangUp()
		lines := bufio.NewScanner(socket)
		lines.Buffer(nil, control.MaxLine)
		for lines.Scan() {
			var request control.Request
			if json.Unmarshal(lines.Bytes(), &request) != nil {
				request = control.Request{} // which is refused as unknown
			}
			select {
			case c.requests <- request:
			case <-ctx.Done():
				return
			}
		}
	})
	serve(ctx, c)
}

// Next returns the next request, unless the caller has gone or stays silent for too long.
func (c *Caller) Next(ctx context.Context, patience time.Duration) (control.Request, bool) {
	select {
	case request := <-c.requests:
		return request, true
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return control.Request{}, false
}

// Answer sends a response, with err in it if there is one. It reports whether the caller took it.
func (c *Caller) Answer(response control.Response, err error) bool {
	response.Code = scenario.CodeOf(err)
	response.Message = scenario.MessageOf(err)
	if err := c.socket.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return false
	}
	return json.NewEncoder(c.socket).Encode(response) == nil
}
