package fleet

import (
	"apdugate/agent/api"
	"apdugate/agent/client"
)

// Change is one thing that happened. Exactly one of the pointers is set.
type Change struct {
	Device api.Device       `json:"device"`
	Online *bool            `json:"online,omitempty"`
	Update *api.UpdateState `json:"update,omitempty"`
	Event  *api.Event       `json:"event,omitempty"`
	// Stranger is set if the inventory does not list the name as a gateway.
	Stranger bool `json:"stranger,omitempty"`
}

// HearChange is [View.Hear] for one who wants to know what is new. What the broker had stored is not, unless
// it differs from what the view held before a reconnection.
func (v *View) HearChange(news client.News) (change Change, isNew bool) {
	before := v.Gateway(news.Device)
	v.Hear(news)
	change = Change{Device: news.Device, Update: news.Update, Event: news.Event}
	switch {
	case news.Status != nil:
		change.Online = &news.Status.Online
		return change, news.Status.Online != before.Online && (!news.Stored || before.BootID != "")
	case news.Update != nil:
		isEmpty := news.Update.Phase == "" || news.Update.Phase == api.UpdateIdle
		return change, *news.Update != before.Update && !isEmpty && (!news.Stored || before.Update.Phase != "")
	}
	return change, !v.IsRepeat(news)
}
