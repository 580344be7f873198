// Package report holds what the gateway tells: events, status, metrics, lights and watch.
//
// Each is a package of its own that hears [apdugate/agent/internal/news], and asks for present state through small
// interfaces. No other part calls them to say what has happened, and none of them imports another.
package report
