package bench

// Consumer is what a subscriber does with its messages. Its functions run on one goroutine.
type Consumer struct {
	Handle  func(payload []byte)
	Idle    func() // optional; runs when all that has arrived is handled
	session string // optional; the id of a persistent session
	AckEach bool   // acknowledge after each message instead of after each read
}

// Subscribe returns once the broker has granted the subscription to the run's topic.
func (f *Fleet) Subscribe(dial Dialer, qos byte, to Consumer) error {
	c, err := f.Subscriber(dial, to.session, f.Topic, qos)
	if err == nil {
		f.Start(func() error { return to.Consume(c) })
	}
	return err
}

// Subscriber returns a client that has been granted a subscription, and has read nothing since.
func (f *Fleet) Subscriber(dial Dialer, session, filter string, qos byte) (*Client, error) {
	c, err := f.Connect(dial, session)
	if err != nil {
		return nil, err
	}
	return c, f.Grant(c, qos, filter)
}

// Grant subscribes a client that nothing else reads from, and waits for the SUBACK.
func (f *Fleet) Grant(c *Client, qos byte, filters ...string) error {
	defer f.LimitHandshake()()
	suback, err := c.request(c.encodeSubscribe(qos, filters...), headerSuback)
	if err != nil {
		return err
	}
	return checkSuback(suback)
}

// Consume reads and acknowledges messages until the connection ends.
func (to Consumer) Consume(c *Client) error {
	for {
		header, body, err := c.read(to.Idle)
		switch {
		case err != nil:
		case header&0xf0 == headerPublish:
			err = to.receive(c, header>>1&3, body)
		case header == headerPubrel && len(body) >= 2:
			c.acknowledge(headerPubcomp, body)
		default:
			err = unexpected(header, body)
		}
		if err != nil {
			return err
		}
	}
}

func (to Consumer) receive(c *Client, qos byte, body []byte) error {
	id, payload, err := parsePublish(qos, body)
	if err != nil {
		return err
	}
	to.Handle(payload)
	switch qos {
	case 1:
		c.acknowledge(headerPuback, id)
	case 2:
		c.acknowledge(headerPubrec, id)
	}
	if to.AckEach {
		return c.flushAcks()
	}
	return nil
}
