package news

// Flag wakes a listener's own goroutine. However often it is raised in the meantime, that wakes once.
type Flag chan struct{}

// NewFlag returns one that is not raised.
func NewFlag() Flag { return make(Flag, 1) }

// Raise does not block.
func (f Flag) Raise() {
	select {
	case f <- struct{}{}:
	default:
	}
}
