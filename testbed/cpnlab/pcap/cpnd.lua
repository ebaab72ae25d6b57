-- `cpnlab dissector` puts SHAPES, which describes each message, before this text.
-- docs/internals/wire-format.md has the formats. This keeps to what Lua 5.2 and 5.4 share.

local FRAME_ETHERTYPE, LEGEND_ETHERTYPE, UDP_PORT = 0x88B5, 0x88B6, 7470
local OUTGOING, MAX_DEPTH = 4, 32
local KINDS = {"dumb", "fragment", "node", "routing", "counted routing", "carrier", "receipt",
  "poll", "pressure"}
local TYPES = {[0x11] = "initiation", [0x12] = "response", [0x13] = "transport"}
local ACK_KINDS = {[0] = "probe", "smart", "flood"}
local FLAGS = {"stamped", "protected", "returned", "moved", "prompt"}
local LINK_FIGURES = {"delay_ms", "least_delay_ms", "jitter_ms", "loss", "load_mbps", "capacity_mbps"}

local cpnd = Proto("cpnd", "cpnd overlay")
local legend_protocol = Proto("cpnd_legend", "cpnd run")
local datagram_protocol = Proto("cpnd_udp", "cpnd datagram")
cpnd.prefs.routing = Pref.string("Routing", "cpn", "The algorithm, if the capture does not name it")
local malformed = ProtoExpert.new("cpnd.malformed", "Malformed", expert.group.MALFORMED,
  expert.severity.ERROR)
cpnd.experts = {malformed}

-- Fields

local F, registered, kind_of = {}, {}, {}

local function define(name, make, ...)
  F[name] = make("cpnd." .. name, name:match("[^.]*$"), ...)
  registered[#registered + 1] = F[name]
end

for _, name in ipairs {"node", "peer", "direction", "message", "routing", "name", "route", "source",
  "destination", "class", "report.peer"} do
  define(name, ProtoField.string)
end
for _, name in ipairs {"link", "dumb.tag", "dumb.position", "dumb.hops", "dumb.sequence",
  "dumb.stamp", "dumb.number", "dumb.distance", "dumb.life_ms", "fragment.id", "fragment.index",
  "fragment.count", "counts.expected", "counts.received", "layer.clock", "layer.number",
  "layer.length", "layer.wait_ms", "layer.rate_kBps", "sealed.index", "sealed.counter",
  "sealed.sender"} do
  define(name, ProtoField.uint32)
end
for _, name in ipairs(LINK_FIGURES) do define("report." .. name, ProtoField.double) end
for bit, name in ipairs(FLAGS) do
  define("dumb." .. name, ProtoField.bool, 8, nil, math.floor(2 ^ (bit - 1)))
end
define("kind", ProtoField.uint8, base.DEC, KINDS)
define("dumb.marks", ProtoField.uint16, base.HEX)
define("sealed.type", ProtoField.uint8, base.HEX, TYPES)
define("sealed.data", ProtoField.bytes)

local MAKERS = {integer = ProtoField.int64, float = ProtoField.double, boolean = ProtoField.bool,
  bytes = ProtoField.bytes, record = ProtoField.none}

-- Algorithms share the name of a field that holds the same kind of value in each.
local function define_shape(shape)
  if shape.kind == "list" then return define_shape(shape.item) end
  for _, each in pairs(shape.fields or shape.shapes or {}) do define_shape(each) end
  if shape.kind == "union" or shape.kind == "label" or shape.kind == "links" then return end
  local make, name = MAKERS[shape.kind] or ProtoField.string, shape.name
  if F[name] and kind_of[name] ~= make then name = name .. "_" .. shape.kind end
  if not F[name] then define(name, make) end
  kind_of[name], shape.field = make, F[name]
end

local function define_all(shapes)
  local tags = {}
  for tag in pairs(shapes) do tags[#tags + 1] = tag end
  table.sort(tags)
  for _, tag in ipairs(tags) do define_shape(shapes[tag]) end
end

local algorithms = {}
for name in pairs(SHAPES.routing) do algorithms[#algorithms + 1] = name end
table.sort(algorithms)
define_all(SHAPES.routing.cpn)
define_all(SHAPES.node)
define_shape(SHAPES.carrier)
for _, name in ipairs(algorithms) do define_all(SHAPES.routing[name]) end
cpnd.fields = registered

local packet_type, capturing_node = Field.new("sll.pkttype"), Field.new("sll.src.other")

-- Names, from the records that begin a file of cpnlab's

local routing, names

function cpnd.init() routing, names = nil, {node = {}, class = {[0] = "default"}} end

local function hop_name(hop)
  local node, number = hop % 65536, math.floor(hop / 65536)
  local name = names.node[node] or string.format("%d", node)
  return number > 0 and string.format("%s#%d", name, number) or name
end

local function class_name(id) return names.class[id] or string.format("%d", id) end

local function path_name(hops)
  local each = {}
  for i, hop in ipairs(hops) do each[i] = hop_name(hop) end
  return table.concat(each, " > ")
end

-- MessagePack. A value is {range, value}, {range, items} or {range, bytes}.

local CONSTANTS = {[0xc2] = false, [0xc3] = true}
local SIZED = {
  [0xc4] = {"bytes", 1}, [0xc5] = {"bytes", 2}, [0xc6] = {"bytes", 4},
  [0xca] = {"float", 4}, [0xcb] = {"float", 8},
  [0xcc] = {"uint", 1}, [0xcd] = {"uint", 2}, [0xce] = {"uint", 4}, [0xcf] = {"uint64", 8},
  [0xd0] = {"int", 1}, [0xd1] = {"int", 2}, [0xd2] = {"int", 4}, [0xd3] = {"int64", 8},
  [0xd9] = {"text", 1}, [0xda] = {"text", 2}, [0xdb] = {"text", 4},
  [0xdc] = {"array", 2}, [0xdd] = {"array", 4}, [0xde] = {"map", 2}, [0xdf] = {"map", 4},
}
local SMALL = {[8] = "map", [9] = "array", [10] = "text", [11] = "text"}

local function unpack_value(tvb, start, depth)
  assert(depth < MAX_DEPTH)
  local first, at, unpacked = tvb(start, 1):uint(), start + 1, {}
  local kind, number = SMALL[math.floor(first / 16)], nil
  if kind then
    number = first % (kind == "text" and 32 or 16)
  elseif SIZED[first] then
    local head = tvb(at, SIZED[first][2])
    kind, at = SIZED[first][1], at + head:len()
    if kind == "uint64" or kind == "int64" then
      number = head[kind](head):tonumber()
    else
      number = head[(kind == "float" or kind == "int") and kind or "uint"](head)
    end
  elseif first < 0x80 or first >= 0xe0 then
    number = first < 0x80 and first or first - 256
  else
    assert(first == 0xc0 or CONSTANTS[first] ~= nil)
    number = CONSTANTS[first]
  end
  if kind == "array" or kind == "map" then
    unpacked.items = {}
    for i = 1, kind == "map" and 2 * number or number do
      unpacked.items[i], at = unpack_value(tvb, at, depth + 1)
    end
  elseif kind == "bytes" or kind == "text" then
    unpacked.bytes = number > 0 and tvb(at, number) or nil
    if kind == "text" then unpacked.value = number > 0 and unpacked.bytes:string(ENC_UTF_8) or "" end
    at = at + number
  else
    unpacked.value = number
  end
  unpacked.range = tvb(start, at - start)
  return unpacked, at
end

-- Messages

local function half_float(range)
  local bits = range:uint()
  local exponent, fraction = math.floor(bits / 1024) % 32, bits % 1024 / 1024
  local size = exponent == 0 and fraction * 2 ^ -14 or (1 + fraction) * 2 ^ (exponent - 15)
  return bits < 0x8000 and size or -size
end

local function show_links(tree, bytes)
  for at = 0, bytes:len() - 15, 15 do
    local hop = bytes(at, 3):uint()
    if hop == 0 then break end -- the marks follow
    local link = tree:add(F["report.peer"], bytes(at, 15), hop_name(hop))
    for i, name in ipairs(LINK_FIGURES) do
      local range = bytes(at + 1 + 2 * i, 2)
      link:add(F["report." .. name], range, half_float(range))
    end
  end
end

local function plain(unpacked)
  if not unpacked.items then
    return unpacked.value == nil and tostring(unpacked.bytes) or tostring(unpacked.value)
  end
  local each = {}
  for i, item in ipairs(unpacked.items) do each[i] = plain(item) end
  return "[" .. table.concat(each, ", ") .. "]"
end

local function routing_shapes() return SHAPES.routing[routing or cpnd.prefs.routing] or {} end

local TEXTS = {
  hop = function(unpacked) return hop_name(unpacked.value) end,
  class = function(unpacked) return class_name(unpacked.value) end,
  ack_kind = function(unpacked) return ACK_KINDS[unpacked.value] or plain(unpacked) end,
  path = function(unpacked)
    local hops = {}
    for i, item in ipairs(unpacked.items) do hops[i] = item.value end
    return path_name(hops)
  end,
}

-- `summary` gathers the message's name and its first path, for the Info column.
local function show(tree, shape, unpacked, summary)
  local kind, range, items = shape.kind, unpacked.range, unpacked.items
  if unpacked.value == nil and not items and not unpacked.bytes then return end
  if kind == "union" or kind == "label" then
    local chosen = (shape.shapes or routing_shapes())[items[1].value]
    local name = chosen and chosen.name:match("[^.]*$") or "unknown " .. plain(items[1])
    tree:add(F.message, items[1].range, name)
    summary[#summary + 1] = name
    if chosen then show(tree, chosen, unpacked, summary) end
  elseif kind == "record" then
    local record, skipped = tree:add(shape.field, range), shape.tagged and 1 or 0
    for i, field in ipairs(shape.fields) do
      if items[i + skipped] then show(record, field, items[i + skipped], summary) end
    end
  elseif kind == "list" then
    for _, item in ipairs(items) do show(tree, shape.item, item, summary) end
  elseif kind == "links" then
    show_links(tree, unpacked.bytes)
  elseif kind == "bytes" then
    tree:add(shape.field, unpacked.bytes)
  elseif kind == "integer" then
    tree:add(shape.field, range, Int64(unpacked.value))
  elseif kind == "float" or kind == "boolean" then
    tree:add(shape.field, range, unpacked.value)
  else
    local text = (TEXTS[kind] or plain)(unpacked)
    tree:add(shape.field, range, text)
    if kind == "path" and not summary.has_route then
      tree:add(F.route, range, text):set_generated()
      summary[#summary + 1], summary.has_route = text, true
    end
  end
end

-- Frames

-- Adds fields that follow one another, given as name and size. Returns where they end.
local function show_numbers(tree, tvb, at, ...)
  local fields = {...}
  for i = 1, #fields, 2 do
    tree:add(F[fields[i]], tvb(at, fields[i + 1]))
    at = at + fields[i + 1]
  end
  return at
end

local function show_route(tree, body, summary)
  for _, name in ipairs(FLAGS) do tree:add(F["dumb." .. name], body(1, 1)) end
  tree:add(F.class, body(2, 2), class_name(body(2, 2):uint()))
  show_numbers(tree, body, 4, "dumb.tag", 1, "dumb.position", 1, "dumb.hops", 1)
  local hops, path = body(6, 1):uint(), {body(7, 2):uint()}
  for i = 1, hops do path[i + 1] = body(6 + 3 * i, 3):uint() end
  tree:add(F.route, body(7, 2 + 3 * hops), path_name(path))
  tree:add(F.source, body(7, 2), hop_name(path[1]))
  tree:add(F.destination, body(7 + 3 * hops, 2), hop_name(path[#path] % 65536))
  summary[#summary + 1] = path_name(path)
  return 9 + 3 * hops, hops
end

local function show_packed(tree, body, at, shape, summary)
  show(tree, shape, (unpack_value(body, at, 0)), summary)
end

local BODIES = {}

function BODIES.dumb(tree, body, summary)
  local at, hops = show_route(tree, body, summary)
  if body(1, 1):bitfield(7) == 1 then
    at = show_numbers(tree, body, at, "dumb.sequence", 4)
    for _ = 1, hops do at = show_numbers(tree, body, at, "dumb.stamp", 4) end
  end
  if body(1, 1):bitfield(6) == 1 then
    at = show_numbers(tree, body, at, "dumb.number", 2, "dumb.marks", 2, "dumb.distance", 2)
    tree:add(F["dumb.life_ms"], body(at, 1), 4 * body(at, 1):uint())
  end
end

function BODIES.fragment(tree, body)
  show_numbers(tree, body, 1, "fragment.id", 2, "fragment.index", 1, "fragment.count", 1)
end

function BODIES.node(tree, body, summary)
  show_packed(tree, body, 1, {kind = "union", shapes = SHAPES.node}, summary)
end

function BODIES.routing(tree, body, summary) show_packed(tree, body, 1, {kind = "label"}, summary) end

BODIES["counted routing"] = function(tree, body, summary)
  local at = show_numbers(tree, body, 1, "counts.expected", 4, "counts.received", 4)
  show_packed(tree, body, at, {kind = "label"}, summary)
end

function BODIES.carrier(tree, body, summary) show_packed(tree, body, 1, SHAPES.carrier, summary) end

function BODIES.receipt(tree, body)
  for at = show_numbers(tree, body, 1, "layer.clock", 4), body:len() - 4, 4 do
    show_numbers(tree, body, at, "layer.number", 2, "layer.length", 2)
  end
end

function BODIES.poll(tree, body) show_numbers(tree, body, 1, "layer.number", 2) end

function BODIES.pressure(tree, body, summary)
  show_numbers(tree, body, show_route(tree, body, summary), "layer.wait_ms", 2, "layer.rate_kBps", 4)
end

-- The clear start of a datagram, or of a payload that is sealed end to end.
local function show_sealed(tree, range)
  local at, kind = show_numbers(tree, range, 0, "sealed.type", 1, "sealed.index", 3), range(0, 1):uint()
  if TYPES[kind] == "transport" then at = show_numbers(tree, range, at, "sealed.counter", 4) end
  if TYPES[kind] == "initiation" then at = show_numbers(tree, range, at, "sealed.sender", 2) end
  if at < range:len() then tree:add(F["sealed.data"], range(at)) end
  return TYPES[kind] or "unknown"
end

local function show_frame(tvb, pinfo, tree, summary)
  local peer, node = hop_name(tvb(1, 2):uint()), capturing_node()
  local own = node and hop_name(node.range:uint()) or "this node"
  local is_outgoing = packet_type() and packet_type().value == OUTGOING
  if node then tree:add(F.node, own):set_generated() end
  tree:add(F.direction, is_outgoing and "out" or "in"):set_generated()
  tree:add(F.link, tvb(0, 1))
  tree:add(F.peer, tvb(1, 2), peer)
  pinfo.cols.src, pinfo.cols.dst = is_outgoing and own or peer, is_outgoing and peer or own
  summary[1] = is_outgoing and "sent" or "received"
  local body = tvb(5, tvb(3, 2):uint())
  local kind, rest = KINDS[body(0, 1):uint()], tvb:len() - 5 - body:len()
  tree:add(F.kind, body(0, 1))
  if kind ~= "node" and kind ~= "routing" and kind ~= "counted routing" then
    local is_probe = kind == "dumb" and rest == 0
    summary[2] = is_probe and "probe" or kind or "unknown"
    tree:add(F.message, body(0, 1), summary[2])
  end
  if kind then BODIES[kind](tree, body, summary) end
  if rest > 0 then
    local payload = tvb(5 + body:len())
    show_sealed(tree:add(payload, "Payload, sealed end to end"), payload)
  end
end

local function show_legend(tvb, _, tree, summary)
  local legend = unpack_value(tvb, 0, 0).items
  routing = legend[1].value
  tree:add(F.routing, legend[1].range, routing)
  for _, entry in ipairs(legend[2].items) do
    local kind, id, name = entry.items[1].value, entry.items[2].value, entry.items[3].value
    names[kind][id] = name
    tree:add(F.name, entry.range, string.format("%s %d: %s", kind, id, name))
  end
  summary[1] = "names, and the routing: " .. routing
end

local function dissect_with(protocol, show_all)
  function protocol.dissector(tvb, pinfo, root)
    local tree, summary = root:add(protocol, tvb()), {}
    if not pcall(show_all, tvb, pinfo, tree, summary) then tree:add_proto_expert_info(malformed) end
    pinfo.cols.protocol, pinfo.cols.info = "cpnd", table.concat(summary, " ")
  end
  return protocol
end

local ethertypes = DissectorTable.get("ethertype")
ethertypes:add(FRAME_ETHERTYPE, dissect_with(cpnd, show_frame))
ethertypes:add(LEGEND_ETHERTYPE, dissect_with(legend_protocol, show_legend))
DissectorTable.get("udp.port"):add(UDP_PORT, dissect_with(datagram_protocol,
  function(tvb, _, tree, summary) summary[1] = show_sealed(tree, tvb()) end))
