// Package acl turns an inventory into the access rules of a broker.
//
// Each member gets the least that its role needs, under its own name. There is no rule with a
// placeholder for the login, so a certificate whose name is not listed has no right at all.
package acl

import (
	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/inventory"
)

const heading = `# Written by "apdugatectl fleet acl". Change the inventory, and not this file.
# Whatever is not listed is refused.
`

// grant is what one member may do, as MQTT filters.
type grant struct {
	inventory.Member
	role        string
	write, read []string
}

func grants(inv *inventory.Inventory) []grant {
	var all []grant
	for _, gateway := range inv.Gateways {
		all = append(all, forGateway(gateway))
	}
	for _, client := range inv.Clients {
		all = append(all, forClient(client))
	}
	for _, operator := range inv.Operators {
		all = append(all, forOperator(operator))
	}
	return all
}

func forGateway(gateway inventory.Gateway) grant {
	device := api.Device(gateway.Name)
	g := grant{Member: gateway.Member, role: "gateway"}
	g.write = published(device)
	g.read = []string{device.Request(api.AnyClient), device.UpdateDesired()}
	// Clients listen to every gateway at once, so one that could write any reply could flood them all.
	for _, client := range gateway.Clients {
		g.write = append(g.write, device.Reply(client))
	}
	// "apdugate doctor" logs in as the gateway, and asks it under its own name.
	g.write = append(g.write, device.Request(gateway.Name), device.Reply(gateway.Name))
	g.read = append(g.read, device.Reply(gateway.Name), device.Status())
	return g
}

func forClient(client inventory.Client) grant {
	g := grant{Member: client.Member, role: "client"}
	g.read = []string{api.AnyDevice.Reply(client.Name)}
	devices := client.Gateways
	if client.ReachesAll { // Mosquitto goes through a user's rules one by one, for each message
		devices = []api.Device{api.AnyDevice}
	}
	for _, device := range devices {
		g.write = append(g.write, device.Request(client.Name))
		g.read = append(g.read, published(device)...)
	}
	return g
}

func forOperator(operator inventory.Member) grant {
	desired := api.AnyDevice.UpdateDesired() // which it reads back, to see that the broker took it
	return grant{
		Member: operator, role: "operator",
		write: []string{desired},
		// Every connection of apdugatectl subscribes to its replies, though no gateway may write these.
		read: append(published(api.AnyDevice), desired, api.AnyDevice.Reply(operator.Name)),
	}
}

// published is what a gateway says about itself.
func published(device api.Device) []string {
	return []string{device.Status(), device.UpdateState(), device.Event("#")}
}
