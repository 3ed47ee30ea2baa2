package transport

// handler is the work on an accepted connection, which may pass from one goroutine to the next.
type handler struct {
	next    func() // nil while it runs, until Continue
	release func()
}

// Continue keeps an accepted connection open when its handler returns, and then runs next as
// the handler, on a new goroutine. That sheds a stack that has grown.
func (c *Conn) Continue(next func()) { c.handler.next = next }

func (c *Conn) runHandler() {
	run := c.handler.next
	c.handler.next = nil
	if run(); c.handler.next != nil {
		go c.runHandler()
		return
	}
	c.dropFragments()
	c.handler.release()
}
