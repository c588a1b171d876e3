-- For wrk. Its arguments are a file of "PATH KEY" lines, the status that every call must get,
-- and perhaps a bearer token. With BODY in the environment, each call is a POST of that.
local requests, at, threads = {}, 0, {}

function setup(thread)
  threads[#threads + 1] = thread
end

function init(arguments)
  local bearer = arguments[3] and "Bearer " .. arguments[3]
  local body = os.getenv("BODY")
  for line in io.lines(arguments[1]) do
    local path, key = line:match("(%S+) (%S+)")
    local headers = { ["Ocp-Apim-Subscription-Key"] = key, Authorization = bearer }
    requests[#requests + 1] = wrk.format(body and "POST" or "GET", path, headers, body)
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
