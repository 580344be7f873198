package session

import (
	"slices"
	"sync"
	"time"

	"apdugate/scenario"
)

// maxWaiting is how many calls may wait behind the one being served.
const maxWaiting = 32

var errRoomFull = scenario.Errorf(scenario.CodeBusy, "the limit of %d requests waiting for one card is reached; try again later", maxWaiting)

// waitingRoom holds calls from their arrival to their reply, in one lane for each client.
type waitingRoom struct {
	workers *sync.WaitGroup
	// serve replies to a call, or returns the error to refuse it with.
	serve func(*Call) error
	left  func()

	mu    sync.Mutex
	lanes map[string][]*Call // the first of each is being served
}

// enter queues a call. In a full room the client with the longest lane loses its
// newest call, so that one client's flood cannot shut out another.
func (r *waitingRoom) enter(call *Call) (refused *Call, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	client := call.Caller.Client
	total, longest := 0, client
	for name, lane := range r.lanes {
		if total += len(lane); len(lane) > len(r.lanes[longest]) {
			longest = name
		}
	}
	if total > maxWaiting {
		lane := r.lanes[longest]
		if len(lane) <= len(r.lanes[client])+1 {
			return call, errRoomFull
		}
		refused, err = lane[len(lane)-1], errRoomFull
		r.lanes[longest] = slices.Delete(lane, len(lane)-1, len(lane))
	}
	if r.lanes == nil {
		r.lanes = map[string][]*Call{}
	}
	call.arrived = time.Now()
	if r.lanes[client] = append(r.lanes[client], call); len(r.lanes[client]) == 1 {
		r.workers.Go(func() { r.serveLane(call) })
	}
	return refused, err
}

func (r *waitingRoom) serveLane(call *Call) {
	for ; call != nil; call = r.leave(call) {
		if err := r.serve(call); err != nil {
			call.Reply(Outcome{Err: err})
		}
	}
}

// leave takes a served call out and returns the next of its lane.
func (r *waitingRoom) leave(call *Call) *Call {
	defer r.left()
	r.mu.Lock()
	defer r.mu.Unlock()
	client := call.Caller.Client
	if r.lanes[client] = slices.Delete(r.lanes[client], 0, 1); len(r.lanes[client]) > 0 {
		return r.lanes[client][0]
	}
	delete(r.lanes, client)
	return nil
}

// holds reports whether a client has such a call in the room.
func (r *waitingRoom) holds(client string, such func(*Call) bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.lanes[client], such)
}
