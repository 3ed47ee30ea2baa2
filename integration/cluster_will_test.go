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

func TestClusterRestartSendsNoWillOfAClientThatIsConnectedElsewhere(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	watcher := c[1].subscriber("will", 1)
	retaining, clean, restarting := mortal("retaining"), mortal("clean"), mortal("restarting")
	retaining.Will.Retain, clean.Will.Retain, clean.Persistent = true, true, false
	for _, device := range []options{mortal("plain"), retaining, clean, restarting, mortal("gone")} {
		c[0].connect(device)
	}
	c[0].kill()
	restarting.Persistent = false
	for _, device := range []options{mortal("plain"), retaining, clean, restarting} {
		c[1].connect(device)
	}
	c.revive(0)
	expectOrder(t, watcher, "gone")
	publish(t, c[0].connect(options{}), on("will", "last", ""))
	expectOrder(t, watcher, "last")
	expectOnly(t, c[0].subscriber("will", 1), "")
}

func TestClusterWillSentInASplitYieldsToWhatItsClientRetainedElsewhere(t *testing.T) {
	t.Parallel()
	c, device := startApart(t, ""), mortal("device")
	device.Will.Retain = true
	c[0].connect(device)
	c[0].kill()
	back := c[1].connect(device)
	publish(t, back, toRetain("will", "online"))
	back.Disconnect()
	c[0].start()
	watcher := c[0].subscriber("will", 1)
	expectOrder(t, watcher, "device")
	c[1].stop()
	c.revive(1)
	for _, node := range c {
		eventually(t, node.name+" retains the client's own state", func() bool {
			late := node.subscriber("will", 0)
			defer late.Disconnect()
			return late.Take().Payload == "online"
		})
	}
}
