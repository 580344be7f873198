package seacl

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	// maxMessage holds the longest APDU in hex with spaces.
	maxMessage = 256 << 10
	maxName    = 256
	// stallLimit is how long a peer may take over one message, once it has begun.
	stallLimit = 10 * time.Second
)

// readFrame waits for the start of a message for as long as the connection's deadline allows.
func readFrame(conn net.Conn, limit uint32) ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(conn, header[:1]); err != nil {
		return nil, err
	}
	stalled := time.AfterFunc(stallLimit, func() { conn.Close() })
	_, err := io.ReadFull(conn, header[1:])
	size := binary.BigEndian.Uint32(header[:])
	var body []byte
	if err == nil && size > limit {
		err = fmt.Errorf("the peer announced a message of %d bytes, and the limit is %d", size, limit)
	} else if err == nil {
		body = make([]byte, size)
		_, err = io.ReadFull(conn, body)
	}
	if !stalled.Stop() {
		return nil, fmt.Errorf("the peer stalled for %v in the middle of a message", stallLimit)
	} else if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return body, err
}

func writeFrame(conn net.Conn, body []byte) error {
	if err := conn.SetWriteDeadline(time.Now().Add(stallLimit)); err != nil {
		return err
	}
	_, err := conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

func writeMessage[T Command | Response](conn net.Conn, message T) error {
	body, _ := json.Marshal(message) // they hold nothing that JSON lacks
	return writeFrame(conn, body)
}

// decode wants an object with this member, since one without it would read as a success, or as request 0.
// Its error quotes nothing, because a message holds card data.
func decode[T Command | Response](body []byte, needed string) (message T, err error) {
	var members map[string]json.RawMessage
	if json.Unmarshal(body, &members) != nil || json.Unmarshal(body, &message) != nil {
		return message, errors.New("the message is not a JSON object with members of the right types")
	}
	if value := members[needed]; value == nil || string(value) == "null" {
		return message, fmt.Errorf("the message has no %q", needed)
	}
	return message, nil
}
