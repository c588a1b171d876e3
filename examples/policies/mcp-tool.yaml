# An MCP server whose search tool may be called once an hour. Its other tools have no limit.
#
#   $ for n in 1 2; do curl -s $GATEWAY/mcp-tool -H "$ACME" --json '{"method": "tools/call", "params": {"name": "search"}}'; done
#   Rate limit is exceeded
#
#   $ curl -s $GATEWAY/mcp-tool -H "$ACME" --json '{"method": "tools/call", "params": {"name": "fetch"}}'
#   fetch
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata:
  name: mcp-tool
spec:
  path: mcp-tool
  serviceUrl: http://orders:8080
  policies:
    inbound:
      # A batch is a list, which has no params, so it fails this condition and gets 500.
      - when: request.json.?params.?name.orValue("") == "search"
        rateLimit: {calls: 1, renewalPeriod: 1h}
