// As much of an MQTT 5 client as the race needs: it sends at QoS 1, and receives at QoS 0.

const [CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK, DISCONNECT] = [1, 2, 3, 4, 8, 9, 14];
const USER_PROPERTY = 0x26;
const CLEAN_START = 0x02;
const FIRST_FAILURE = 0x80;

/** @type {(value: number) => number[]} */
const varint = (value) => (value < 128 ? [value] : [(value & 127) | 128, ...varint(value >> 7)]);

/** @param {number} value */
const uint16 = (value) => [value >> 8, value & 255];

/** @param {string} text */
function string(text) {
  const bytes = new TextEncoder().encode(text);
  return [...uint16(bytes.length), ...bytes];
}

/**
 * Reads a variable byte integer, unless the bytes end within it.
 * @param {Uint8Array} bytes
 * @param {number} start
 */
function readVarint(bytes, start) {
  for (let i = start, value = 0; i < bytes.length; i++) {
    value += (bytes[i] & 127) * 128 ** (i - start);
    if (bytes[i] < 128) return { value, end: i + 1 };
  }
  return undefined;
}

export class Client {
  /** @type {(topic: string) => void} */
  onMessage = () => {};
  #socket;
  #fail;
  #unread = new Uint8Array();
  #lastId = 0;
  #acknowledged = () => {};

  /**
   * @param {WebSocket} socket One that is still opening.
   * @param {(error: Error) => void} fail Hears of every failure, after which the promises below never settle.
   */
  constructor(socket, fail) {
    this.#socket = socket;
    this.#fail = fail;
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => this.#read(new Uint8Array(data));
    socket.onclose = () =>
      fail(new Error("Cannot open a WebSocket to the admin server. A proxy in front of it must pass on the Upgrade and Host headers."));
  }

  /** @param {string} id */
  connect(id) {
    this.#socket.onopen = () => {
      this.#socket.onclose = () => this.#fail(new Error("The broker closed the connection."));
      this.#send(CONNECT, 0, [...string("MQTT"), 5, CLEAN_START, ...uint16(0), 0, ...string(id)]);
    };
    return this.#acknowledgement();
  }

  /** @param {string} filter */
  subscribe(filter) {
    this.#send(SUBSCRIBE, 2, [...uint16(++this.#lastId), 0, ...string(filter), 0]);
    return this.#acknowledgement();
  }

  /**
   * @param {string} topic
   * @param {[string, string]} label A User Property.
   * @param {number} size Of the payload, which is all dots.
   */
  publish(topic, label, size) {
    const property = [USER_PROPERTY, ...label.flatMap(string)];
    this.#send(PUBLISH, 2, [...string(topic), ...uint16(++this.#lastId), ...varint(property.length), ...property, ...new Uint8Array(size).fill(46)]);
  }

  close() {
    if (this.#socket.readyState === WebSocket.OPEN) this.#send(DISCONNECT, 0, []);
    this.#socket.close();
  }

  /** @returns {Promise<void>} */
  #acknowledgement() {
    return new Promise((resolve) => (this.#acknowledged = resolve));
  }

  /**
   * @param {number} type
   * @param {number} flags
   * @param {number[]} body
   */
  #send(type, flags, body) {
    this.#socket.send(new Uint8Array([(type << 4) | flags, ...varint(body.length), ...body]));
  }

  /** @param {Uint8Array} data A WebSocket message, which may hold any part of any number of packets. */
  #read(data) {
    let bytes = new Uint8Array(this.#unread.length + data.length);
    bytes.set(this.#unread);
    bytes.set(data, this.#unread.length);
    for (let length; (length = readVarint(bytes, 1)) && length.end + length.value <= bytes.length; ) {
      this.#handle(bytes[0] >> 4, bytes.subarray(length.end, length.end + length.value));
      bytes = bytes.subarray(length.end + length.value);
    }
    this.#unread = bytes;
  }

  /**
   * @param {number} type
   * @param {Uint8Array} body
   */
  #handle(type, body) {
    switch (type) {
      case CONNACK:
        return this.#settle("refused the connection", body[1]);
      case SUBACK:
        return this.#settle("refused the subscription", body[body.length - 1]);
      case PUBACK:
        return this.#settle("refused a message", body[2]);
      case DISCONNECT:
        return this.#settle("ended the connection", body[0]);
      case PUBLISH:
        return this.onMessage(new TextDecoder().decode(body.subarray(2, 2 + 256 * body[0] + body[1])));
    }
  }

  /**
   * @param {string} failure
   * @param {number} code Absent for success.
   */
  #settle(failure, code = 0) {
    if (code >= FIRST_FAILURE) this.#fail(new Error(`The scratch broker ${failure}, with reason code 0x${code.toString(16)}. Other races may have filled it; try again.`));
    else this.#acknowledged();
  }
}
