// Made-up devices on 127.0.0.1, served by modbus-serial and @bacnet-js/client. tests/support/field.py drives this
// with a line of JSON for each call.
//
// A Modbus cell is named "unit/table/address", and one that does not exist is refused. A BACnet cell is named
// "analog-value,3", and its priorities "analog-value,3@12". A fault is set for a cell, a unit or "bacnet".
const readline = require("node:readline");
const { ServerTCP } = require("modbus-serial");
const { default: Bacnet, ApplicationTag, ErrorClass, ErrorCode, PropertyIdentifier } = require("@bacnet-js/client");

const HOST = "127.0.0.1";
const TYPES = ["analog-input", "analog-output", "analog-value", "binary-input", "binary-output", "binary-value"];
const cells = new Map(), faults = new Map(), servers = new Map(), writes = [];
let reads = 0, connections = 0;

const sleep = (seconds) => new Promise((wake) => setTimeout(wake, 1000 * seconds));
const never = () => new Promise(() => {});
const faultOf = (cell, owner) => ({ ...faults.get(owner), ...faults.get(cell) });

function store(cell, value, fault) {
  writes.push([cell, value, Date.now() / 1000]);
  if (value === null) cells.delete(cell);
  else if (!fault.forgets) cells.set(cell, value);
}

async function modbus(unit, table, address, values, count) {
  const names = Array.from({ length: count }, (_, at) => `${unit}/${table}/${address + at}`);
  const fault = faultOf(names[0], String(unit));
  if (fault.silent) await never();
  if (fault.exception) throw { modbusErrorCode: fault.exception };
  if (!names.every((name) => cells.has(name)) || (fault.write_only && !values)) throw { modbusErrorCode: 2 };
  if (values && fault.read_only) throw { modbusErrorCode: 3 };
  if (values) names.forEach((name, at) => store(name, Number(values[at]), fault));
  else reads += 1;
  const found = names.map((name) => cells.get(name));
  if (fault.late_s) await sleep(fault.late_s);
  return found;
}

function serveModbus(port, mostConnections) {
  const done = (promise, callback) => promise.then((found) => callback(null, found), callback);
  const one = (table) => async (address, unit) => (await modbus(unit, table, address, null, 1))[0];
  const many = (table) => (address, count, unit, callback) => done(modbus(unit, table, address, null, count), callback);
  const set = (table) => (address, value, unit, callback) =>
    done(modbus(unit, table, address, [value].flat(), [value].flat().length), callback);
  const server = new ServerTCP(
    {
      getCoil: one("coil"),
      getDiscreteInput: one("discrete"),
      getHoldingRegister: one("holding"),
      getInputRegister: one("input"),
      getMultipleHoldingRegisters: many("holding"),
      getMultipleInputRegisters: many("input"),
      setCoil: set("coil"),
      setRegister: set("holding"),
      setRegisterArray: set("holding"),
    },
    { host: HOST, port },
  );
  if (mostConnections) server._server.maxConnections = mostConnections;
  server._server.on("connection", () => (connections += 1));
  servers.set(port, server);
  return new Promise((ready, failed) => server.on("initialized", ready).on("serverError", failed));
}

function serveBacnet(port) {
  const client = new Bacnet({ port, interface: HOST, broadcastAddress: HOST, reuseAddr: false });
  const serve = (event, answer) =>
    client.on(event, async ({ header, service, invokeId, payload }) => {
      const name = `${TYPES[payload.objectId.type]},${payload.objectId.instance}`, fault = faultOf(name, "bacnet");
      const refuse = (kind, code) => client.errorResponse(header.sender, service, invokeId, kind, code);
      if (fault.silent) return;
      if (!cells.has(name)) return refuse(ErrorClass.OBJECT, ErrorCode.UNKNOWN_OBJECT);
      const reply = answer(name, payload, fault, header.sender, service, invokeId);
      if (fault.late_s) await sleep(fault.late_s);
      if (typeof reply === "number") refuse(ErrorClass.PROPERTY, reply);
      else reply();
    });
  const tagOf = (name) => (name.startsWith("binary") ? ApplicationTag.ENUMERATED : ApplicationTag.REAL);
  const tagged = (name, value) =>
    value === undefined ? { type: ApplicationTag.NULL, value: null } : { type: tagOf(name), value };
  const slots = (name) => Array.from({ length: 16 }, (_, at) => cells.get(`${name}@${at + 1}`));

  serve("readProperty", (name, { objectId, property }, fault, sender, _service, invokeId) => {
    reads += 1;
    const value = {
      [PropertyIdentifier.PRESENT_VALUE]: tagged(name, slots(name).find((slot) => slot !== undefined) ?? cells.get(name)),
      [PropertyIdentifier.STATUS_FLAGS]: { type: ApplicationTag.BIT_STRING, value: { bitsUsed: 4, value: [fault.flagged ? 2 : 0] } },
      [PropertyIdentifier.PRIORITY_ARRAY]: !name.includes("input") && slots(name).map((slot) => tagged(name, slot)),
    }[property.id];
    if (!value) return ErrorCode.UNKNOWN_PROPERTY;
    return () => client.readPropertyResponse(sender, invokeId, objectId, property, value);
  });
  serve("writeProperty", (name, { value: { value: [sent], priority } }, fault, sender, service, invokeId) => {
    if (fault.read_only || name.includes("input")) return ErrorCode.WRITE_ACCESS_DENIED;
    if (![ApplicationTag.NULL, tagOf(name)].includes(sent.type)) return ErrorCode.INVALID_DATA_TYPE;
    store(`${name}@${priority}`, sent.type === ApplicationTag.NULL ? null : sent.value, fault);
    return () => client.simpleAckResponse(sender, service, invokeId);
  });
  return new Promise((ready, failed) => client.on("listening", ready).on("error", failed));
}

const calls = {
  serve_modbus: serveModbus,
  serve_bacnet: serveBacnet,
  switch_off(port) {
    const server = servers.get(port);
    server.socks.forEach((_, socket) => socket.resetAndDestroy());
    return new Promise((closed) => server._server.close(() => closed()));
  },
  set: (values) => Object.entries(values).forEach(([cell, value]) => (value === null ? cells.delete(cell) : cells.set(cell, value))),
  fault: (name, fault) => void faults.set(name, fault),
  cells: () => Object.fromEntries(cells),
  writes: (from) => writes.slice(from),
  counts: () => ({ reads, connections }),
};

readline
  .createInterface({ input: process.stdin })
  .on("line", async (line) => {
    const [name, ...values] = JSON.parse(line);
    console.log(JSON.stringify((await calls[name](...values)) ?? null));
  })
  .on("close", () => process.exit());
