<policies>
  <inbound>
    <base />
    <set-header name="X-Channel" exists-action="override">
      <value>@(context.Request.Headers.GetValueOrDefault("X-Channel", "web"))</value>
    </set-header>
  </inbound>
  <backend><base /></backend>
  <outbound><base /></outbound>
</policies>
