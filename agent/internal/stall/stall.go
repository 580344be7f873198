// Package stall finds loops that have stopped turning, for systemd's watchdog.
package stall

import (
	"fmt"
	"sync/atomic"
	"time"
)

// Margin is on top of a loop's own waits, for a machine that is busy.
const Margin = 40 * time.Second

// Detector holds one loop to its own deadline. The zero value is idle.
type Detector struct{ due atomic.Pointer[time.Time] }

// ExpectWithin sets the deadline for the next call to ExpectWithin or Idle.
func (d *Detector) ExpectWithin(span time.Duration) { d.due.Store(new(time.Now().Add(span))) }

// Idle is for a loop that waits for work, however long.
func (d *Detector) Idle() { d.due.Store(nil) }

// Check returns an error that names the loop if it is overdue.
func (d *Detector) Check(loop string) error {
	if due := d.due.Load(); due != nil && time.Now().After(*due) {
		return fmt.Errorf("%s is stuck, and %v overdue", loop, time.Since(*due).Round(time.Second))
	}
	return nil
}
