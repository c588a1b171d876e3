<policies>
  <inbound>
    <base />
    <rate-limit calls="5" renewal-period="60" />
  </inbound>
  <backend><base /></backend>
  <outbound><base /></outbound>
</policies>
