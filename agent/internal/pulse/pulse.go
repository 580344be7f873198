// Package pulse lets a loop promise when it will be back, so that a watchdog can hold it to that.
package pulse

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Pulse is one loop's promise. The zero value has made none.
type Pulse struct{ due atomic.Pointer[time.Time] }

// Within promises the next call to Within or Rest.
func (p *Pulse) Within(span time.Duration) { p.due.Store(new(time.Now().Add(span))) }

// Rest is for a loop that waits for work, however long.
func (p *Pulse) Rest() { p.due.Store(nil) }

// Check returns an error that names the loop if it is overdue.
func (p *Pulse) Check(loop string) error {
	if due := p.due.Load(); due != nil && time.Now().After(*due) {
		return fmt.Errorf("%s is stuck, and %v overdue", loop, time.Since(*due).Round(time.Second))
	}
	return nil
}
