package transport

// handler is the work on an accepted connection, which may pass from one goroutine to the next.
type handler struct {
	next    func() // nil while it runs, until Continue
	release func()
	parking *parking // or nil
	place   parkingPlace
}

// Continue keeps an accepted connection open when its handler returns, and then runs next as
// the handler, on a new goroutine. That sheds a stack that has grown. Next must begin with a Read,
// because it may not be run before that would return.
func (c *Conn) Continue(next func()) { c.handler.next = next }

func (c *Conn) runHandler() {
	run := c.handler.next
	c.handler.next = nil
	if run(); c.handler.next != nil {
		if !c.handler.parking.park(c) {
			go c.runHandler()
		}
		return
	}
	c.dropFragments()
	c.handler.release()
}
