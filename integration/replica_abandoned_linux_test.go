package integration

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestConnectThatWasGivenUpOnAFrozenNodeTakesNothingBack(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 4, "") // so that the frozen node is no voter
	live := c[1].subscriber("will", 1)
	c[3].connect(mortal("dev")).Disconnect()
	c[3].connect(mortal("hasty")).Disconnect()
	thaw := c[3].freeze()
	sendAndClose := func(all ...mqtttest.Packet) {
		eventually(t, "the signal has stopped the node", func() bool {
			stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", c[3].cmd.Process.Pid))
			return bytes.Contains(stat, []byte(") T "))
		})
		late := mqtttest.New(t, mqtttest.Dial(t, nil, c[3].url("mqtt")), mqtttest.V5)
		for _, pk := range all {
			late.Send(pk)
		}
		late.Close()
	}
	sendAndClose(mortal("dev").Packet())
	device := c[0].connect(mortal("dev"))
	thaw()
	c[3].awaitWarning("hung up before its CONNACK")
	device.Ping()

	// A client that has sent more has not given up.
	eventually(t, "the woken node is back", c[3].hasQuorum)
	insist(t, c[3].connect(options{}), toRetain("quorum", "back"))
	thaw = c[3].freeze()
	sendAndClose(mortal("hasty").Packet(), publishPacket(1, message{Topic: "will", Payload: "data", QoS: 1}))
	thaw()
	expectOrder(t, live, "data hasty")
}
