// Package api holds the MQTT topics and JSON messages of a gateway.
// docs/protocol.md is the reference.
package api

import (
	"fmt"
	"regexp"
	"strings"
)

// MaxRequestSize is the largest request that a gateway takes, not counting a seal around it.
const MaxRequestSize = 1 << 20

// The largest sealed messages. JWS and JWE each add a third, and a reply's hex doubles its responses.
const (
	MaxSealedRequestSize = 2 << 20
	MaxSealedReplySize   = 4<<20 - 64<<10
)

const root = "apdugate/"

// Device is a gateway's name. Its methods return its topics.
type Device string

// AnyDevice and AnyClient turn a topic into a filter.
const (
	AnyDevice Device = "+"
	AnyClient string = "+"
)

// Request is where a client sends requests.
func (d Device) Request(client string) string { return root + string(d) + "/request/" + client }

// Reply is where the gateway answers a client.
func (d Device) Reply(client string) string { return root + string(d) + "/reply/" + client }

// Event is where events of one kind appear. "#" gives a filter for all.
func (d Device) Event(topic EventTopic) string { return root + string(d) + "/event/" + string(topic) }

// Status is where the retained [Status] lies.
func (d Device) Status() string { return root + string(d) + "/status" }

// UpdateDesired is where the retained [Desired] lies.
func (d Device) UpdateDesired() string { return root + string(d) + "/update/desired" }

// UpdateState is where the retained [UpdateState] lies.
func (d Device) UpdateState() string { return root + string(d) + "/update/state" }

// DeviceOf returns the gateway that a topic belongs to.
func DeviceOf(topic string) Device {
	device, _, _ := strings.Cut(strings.TrimPrefix(topic, root), "/")
	return Device(device)
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$`)

// CheckName refuses a device or client name that would not stay one level of a
// topic, or one file name.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%.70q is not a name: "+
			"use up to 64 letters, digits and . _ @ -, and start with a letter or digit", name)
	}
	return nil
}
