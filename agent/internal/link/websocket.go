package link

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gorilla/websocket"
)

// upgradeError reports that a web server answered, but not with a WebSocket.
type upgradeError struct{ status int }

func (e upgradeError) Error() string {
	return fmt.Sprintf("the server answered %d %s in place of a WebSocket", e.status, http.StatusText(e.status))
}

// openWebSocket upgrades a socket, which for wss is already secured.
func openWebSocket(ctx context.Context, socket net.Conn, broker *url.URL) (net.Conn, error) {
	existing := func(context.Context, string, string) (net.Conn, error) { return socket, nil }
	dialer := websocket.Dialer{NetDialContext: existing, NetDialTLSContext: existing, Subprotocols: []string{"mqtt"}}
	// The library heeds a deadline, but no cancellation.
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	conn, response, err := dialer.DialContext(context.WithoutCancel(ctx), broker.String(), nil)
	if response != nil {
		response.Body.Close()
	}
	switch {
	case !stop():
		return nil, context.Cause(ctx)
	case errors.Is(err, websocket.ErrBadHandshake) && response != nil:
		return nil, upgradeError{response.StatusCode}
	case err != nil:
		return nil, err
	}
	stream := &webSocketStream{Conn: socket, messages: conn}
	conn.SetPingHandler(stream.answerPing)
	return stream, nil
}

// webSocketStream presents a WebSocket's messages as one stream of bytes. It holds no message whole.
type webSocketStream struct {
	net.Conn // beneath the WebSocket: for addresses, deadlines and closing
	messages *websocket.Conn

	reading sync.Mutex
	message io.Reader // nil between messages

	writing       sync.Mutex
	writeDeadline atomic.Pointer[time.Time]
	ponging       atomic.Bool
}

func (s *webSocketStream) Read(p []byte) (int, error) {
	s.reading.Lock()
	defer s.reading.Unlock()
	for len(p) > 0 {
		if s.message == nil {
			_, message, err := s.messages.NextReader()
			if err != nil {
				return 0, closeAsEOF(err)
			}
			s.message = message
		}
		n, err := s.message.Read(p)
		if errors.Is(err, io.EOF) {
			s.message = nil
			err = nil
		}
		if n > 0 || err != nil {
			return n, closeAsEOF(err)
		}
	}
	return 0, nil
}

// closeAsEOF makes a broker that hangs up look the same on every scheme.
func closeAsEOF(err error) error {
	if _, closed := errors.AsType[*websocket.CloseError](err); closed {
		return fmt.Errorf("%w (%q)", io.EOF, err.Error()) // quoted, since the reason is the peer's text
	}
	return err
}

func (s *webSocketStream) Write(p []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if deadline := s.writeDeadline.Load(); deadline != nil {
		_ = s.messages.SetWriteDeadline(*deadline) // only stores it
	}
	if err := s.messages.WriteMessage(websocket.BinaryMessage, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

// SetWriteDeadline keeps the deadline for Write, because the library sets its own before each frame.
func (s *webSocketStream) SetWriteDeadline(deadline time.Time) error {
	s.writeDeadline.Store(&deadline)
	return s.Conn.SetWriteDeadline(deadline)
}

func (s *webSocketStream) SetDeadline(deadline time.Time) error {
	return errors.Join(s.SetReadDeadline(deadline), s.SetWriteDeadline(deadline))
}

// answerPing sends one pong at a time, and lets it wait its turn. The library's own handler
// gives a pong one second, and ends the connection if a slow line is busy for longer.
func (s *webSocketStream) answerPing(data string) error {
	if s.ponging.CompareAndSwap(false, true) {
		go func() {
			defer s.ponging.Store(false)
			// The next Write reports a failure.
			_ = s.messages.WriteControl(websocket.PongMessage, []byte(data), time.Time{})
		}()
	}
	return nil
}
