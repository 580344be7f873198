package request

import (
	"sync"

	"apdugate/scenario"
)

const (
	// maxUnsealing bounds the bytes in one lane. Each message counts as at least minCharge.
	maxUnsealing = 4 << 20
	minCharge    = 4 << 10
	// strangers is the one lane of all names that no rule admits.
	strangers = ""
)

var errLaneFull = scenario.Errorf(scenario.CodeNotSealed,
	"the limit of %d MiB of sealed requests waiting to be opened is reached; try again later", maxUnsealing>>20)

// lanes keep the arithmetic of unsealing off the link's goroutine. Each admitted client has one, which keeps its
// requests in order, and in which nobody else's junk can wait.
type lanes struct {
	workers sync.WaitGroup

	mu     sync.Mutex
	byName map[string]*lane
	closed bool
}

type lane struct {
	jobs  []job // the first is being done
	bytes int
}

type job struct {
	size int
	do   func()
}

// add has the job done in its turn, unless the lane is full.
func (ls *lanes) add(name string, size int, do func()) error {
	size = max(size, minCharge)
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.closed {
		return nil // nobody is left to send a reply
	}
	l := ls.byName[name]
	if l == nil {
		l = &lane{}
		ls.byName[name] = l
		ls.workers.Go(func() { ls.work(name, do) })
	} else if l.bytes+size > maxUnsealing {
		return errLaneFull
	}
	l.jobs = append(l.jobs, job{size: size, do: do})
	l.bytes += size
	return nil
}

func (ls *lanes) work(name string, first func()) {
	for do := first; do != nil; do = ls.next(name) {
		do()
	}
}

// next takes out the job that is done, and returns nil at the lane's end.
func (ls *lanes) next(name string) func() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byName[name]
	l.bytes -= l.jobs[0].size
	l.jobs[0] = job{}
	l.jobs = l.jobs[1:]
	if len(l.jobs) == 0 || ls.closed {
		delete(ls.byName, name)
		return nil
	}
	return l.jobs[0].do
}

// close drops the jobs that wait, and returns once those under way are done.
func (ls *lanes) close() {
	ls.mu.Lock()
	ls.closed = true
	ls.mu.Unlock()
	ls.workers.Wait()
}
