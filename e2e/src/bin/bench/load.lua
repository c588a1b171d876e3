-- For wrk. Its arguments are a file of "PATH KEY" lines, the status that every call must get,
-- and perhaps a bearer token.
local requests, at, threads = {}, 0, {}

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  local bearer = arguments[3] and "Bearer " .. arguments[3]
  for line in io.lines(arguments[1]) do
    local path, key = line:match("(%S+) (%S+)")
    requests[#requests + 1] = wrk.format("GET", path, { ["Ocp-Apim-Subscription-Key"] = key, Authorization = bearer })
  end
  expected, wrong = tonumber(arguments[2]), 0
  print("ready")
  io.flush()
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function response(status)
  if status ~= expected then
    wrong = wrong + 1
  end
end

function done(summary)
  local errors = summary.errors
  local failed = threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout
  print("result", summary.requests, summary.duration, failed)
end
