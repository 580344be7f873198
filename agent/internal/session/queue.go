package session

import (
	"slices"
	"sync"
	"time"

	"apdugate/scenario"
)

// maxWaiting is how many calls may wait behind the one being served.
const maxWaiting = 32

var errQueueFull = scenario.Errorf(scenario.CodeBusy,
	"the limit of %d requests waiting for one card is reached; try again later", maxWaiting)

// queue holds calls from their arrival to their reply, in one lane for each client.
type queue struct {
	workers *sync.WaitGroup
	// serve replies to a call, or returns the error to refuse it with.
	serve func(*Call) error
	left  func()

	mu    sync.Mutex
	lanes map[string][]*Call // the first of each is being served
}

// enter queues a call. In a full queue the client with the longest lane loses its
// newest call, so that one client's flood cannot shut out another.
func (q *queue) enter(call *Call) (refused *Call, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	client := call.Caller.Client
	total := 0
	longest := client
	for name, lane := range q.lanes {
		total += len(lane)
		if len(lane) > len(q.lanes[longest]) {
			longest = name
		}
	}
	if total > maxWaiting {
		lane := q.lanes[longest]
		if len(lane) <= len(q.lanes[client])+1 {
			return call, errQueueFull
		}
		refused = lane[len(lane)-1]
		err = errQueueFull
		q.lanes[longest] = slices.Delete(lane, len(lane)-1, len(lane))
	}
	if q.lanes == nil {
		q.lanes = map[string][]*Call{}
	}
	call.arrived = time.Now()
	q.lanes[client] = append(q.lanes[client], call)
	if len(q.lanes[client]) == 1 {
		q.workers.Go(func() { q.serveLane(call) })
	}
	return refused, err
}

func (q *queue) serveLane(call *Call) {
	for ; call != nil; call = q.leave(call) {
		if err := q.serve(call); err != nil {
			call.Reply(Outcome{Err: err})
		}
	}
}

// leave takes a served call out and returns the next of its lane.
func (q *queue) leave(call *Call) *Call {
	defer q.left()
	q.mu.Lock()
	defer q.mu.Unlock()
	client := call.Caller.Client
	q.lanes[client] = slices.Delete(q.lanes[client], 0, 1)
	if len(q.lanes[client]) > 0 {
		return q.lanes[client][0]
	}
	delete(q.lanes, client)
	return nil
}

// holds reports whether a client has such a call in the queue.
func (q *queue) holds(client string, such func(*Call) bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.ContainsFunc(q.lanes[client], such)
}
