package settings

import (
	"testing"

	"apdugate/agent/config"
)

func TestAReloadEndsWhatWasInForce(t *testing.T) {
	store := NewStore(&Settings{Config: &config.Config{}})
	before := store.InForce()
	if before.Err() != nil || store.Access().Knows("new") {
		t.Fatal("the first settings are not in force")
	}
	store.Replace(&Settings{Config: &config.Config{Access: []config.Access{{Client: "new"}}}})
	if before.Err() == nil || store.InForce().Err() != nil || !store.Access().Knows("new") {
		t.Error("the next settings are not in force")
	}
}
