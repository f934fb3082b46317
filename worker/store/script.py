"""The one Lua script through which all guarded writes go.

Its arguments are conditions, then commands. Beside Redis's own commands it has the `checks` below, which
stand first and may refuse the whole write, and the `entries`, which keep the ledger of room. `room.py`
builds both, and explains the ledger.
"""

GUARDED = """
local LEDGER, FULL_AT = KEYS[1], 0.9  -- of maxmemory; the rest is for buffers and bookkeeping
local EMPTY = 2^21  -- the bytes that Redis uses with nothing in it

local function number(key, field) return tonumber(redis.call('HGET', key, field)) or 0 end

local function account(key, promised, charged)
  local owner = redis.call('HGET', key, 'owner')
  if not owner then return end
  for _, change in ipairs({{key, 'promised', promised}, {LEDGER, 'promised', promised},
                           {key, 'charged', charged}, {LEDGER, 'charged:' .. owner, charged}}) do
    if change[3] ~= 0 and redis.call('HINCRBY', unpack(change)) == 0 then
      redis.call('HDEL', change[1], change[2])
    end
  end
end

-- Nothing if `bytes` fit in the `usable` part of the store. Else the limit that binds, what is free under
-- it, what could ever be free, and whether Redis is still freeing what was deleted.
local function shortage(bytes, usable, owner, share)
  local info, arriving = redis.call('INFO', 'memory'), 0
  local function figure(name) return tonumber(string.match(info, '\\n' .. name .. ':(%d+)')) or 0 end
  for _, argument in ipairs(ARGV) do arriving = arriving + #argument end
  local used = figure('used_memory') - figure('mem_not_counted_for_evict') - arriving
  local waste = string.find(info, 'mem_allocator:jemalloc') and 1.25 or 1  -- it rounds sizes up
  local promised, store, found = number(LEDGER, 'promised'), FULL_AT * figure('maxmemory'), {'', 2^62, 2^62}
  local function bound(name, ceiling, free)
    if ceiling <= 0 then return end
    found[3] = math.min(found[3], name == 'share' and ceiling or math.max(0, ceiling - EMPTY))
    if free < found[2] then found[1], found[2] = name, free end
  end
  bound('store', store / waste, (usable * store - used) / waste - promised)
  bound('disk', number(LEDGER, 'disk_size'), usable * number(LEDGER, 'disk_room') - used - promised)
  bound('share', tonumber(share), tonumber(share) - number(LEDGER, 'charged:' .. owner))
  if number(LEDGER, 'disk_full') > 0 then found[1], found[2] = 'disk_full', -1 end
  if bytes <= found[2] then return end
  return {found[1], bytes, found[2], found[3], figure('lazyfree_pending_objects')}
end

local checks, entries = {}, {}

function checks.REQUIRE_NEW(key, job_prefix, study_prefix)
  local earlier = redis.call('GET', key) or ''
  local id = string.match(earlier, '%S+') or ''
  if redis.call('EXISTS', job_prefix .. id, study_prefix .. id) > 0 then return {'repeated', earlier} end
end

function checks.REQUIRE_QUEUE(cause, most, queues, prefix)
  local count = 0
  for _, queue in ipairs(redis.call('SMEMBERS', queues)) do
    if string.sub(queue, 1, #prefix) == prefix then count = count + redis.call('LLEN', queue) end
  end
  if count > tonumber(most) then return {cause} end
end

function checks.REQUIRE_ROOM(bytes, usable, owner, share)
  return shortage(tonumber(bytes), tonumber(usable), owner, share)
end

function checks.SPEND(key, bytes, usable)
  local promised = math.min(number(key, 'promised'), tonumber(bytes))
  local beyond = tonumber(bytes) - promised
  if beyond > 0 or number(LEDGER, 'disk_full') > 0 then
    local refusal = shortage(beyond, tonumber(usable), redis.call('HGET', key, 'owner'), number(key, 'share'))
    if refusal then return refusal end
  end
  account(key, 0 - promised, beyond)
end

function entries.READ(key) return {'read', redis.call('HGETALL', key)} end  -- stands last

function entries.PERSIST(...) for _, key in ipairs({...}) do redis.call('PERSIST', key) end end  -- of many

function entries.CHARGE(key, promised, stored) account(key, tonumber(promised), promised + stored) end

function entries.CHARGE_ONCE(key, field) account(key, 0, number(key, field) - number(key, 'charged')) end

function entries.PROMISE_AGAIN(key, field)
  account(key, number(key, field), 0)
  redis.call('HDEL', key, field)
end

function entries.REFUND(key, field)
  local bytes = number(key, field)
  account(key, field == 'promised' and 0 - bytes or 0, 0 - bytes)
  redis.call('HDEL', key, field)
end

local at = 2
for _ = 1, tonumber(ARGV[1]) do
  if (redis.call('HGET', ARGV[at], ARGV[at + 1]) or '') ~= ARGV[at + 2] then return 0 end
  at = at + 3
end
while at <= #ARGV do
  local name, last = ARGV[at + 1], at + tonumber(ARGV[at])
  local own = checks[name] or entries[name]
  if own then
    local answer = own(unpack(ARGV, at + 2, last))
    if answer then return answer end
  else
    redis.call(unpack(ARGV, at + 1, last))
  end
  at = last + 1
end
return 1
"""
