package integration

import "testing"

func TestClusterSendsAKilledNodesRetainedWillWhenItRestarts(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	watcher, device := c[1].subscriber("will", 1), mortal("device")
	device.Will.Retain = true
	c[0].connect(device)
	c[0].kill()
	c.revive(0)
	expectOrder(t, watcher, "device")
}

func TestCleanSessionsWillAfterARestartYieldsToWhatItsClientRetainedElsewhere(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	arrive := func(node int, id string) {
		will := toRetain("state/"+id, "offline")
		publish(t, c[node].connect(options{ID: id, Will: &will}), toRetain("state/"+id, "online"))
	}
	arrive(0, "gone")
	arrive(0, "moved")
	c[0].kill()
	arrive(1, "moved")
	c.revive(0)
	for _, node := range c {
		eventually(t, "the states are right", func() bool {
			late := node.connect(options{})
			defer late.Disconnect()
			late.Subscribe("state/+", 0)
			a, b := late.Take(), late.Take()
			states := map[string]string{a.Topic: a.Payload, b.Topic: b.Payload}
			return states["state/gone"] == "offline" && states["state/moved"] == "online"
		})
	}
}
