# Health checks and actions. Merge them into Argo CD's own ConfigMap:
#   kubectl -n argocd patch configmap argocd-cm --patch-file examples/argocd/argocd-cm.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.keygate.dev_Subscription: &health |
    local status, conditions = obj.status or {}, {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, stalled = conditions.Ready, conditions.Stalled
    if ready == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "The keygate operator has not reported on it yet" }
    end

    -- Argo CD delays later sync waves and commits until everything is Healthy, even if they revoke a key.
    -- So a suspended Subscription is Healthy, and so is a Subscription that waits for approval.
    local is_settled = ready.status == "True" or ready.reason == "AwaitingApproval"
    local health = is_settled and "Healthy" or "Progressing"
    if stalled ~= nil and stalled.status == "True" then
      health = "Degraded"
    end
    return { status = health, message = ready.message }
  resource.customizations.health.keygate.dev_Api: *health
  resource.customizations.health.keygate.dev_Product: *health
  resource.customizations.health.keygate.dev_Approval: *health
  resource.customizations.health.keygate.dev_ApiDocument: *health

  resource.customizations.actions.keygate.dev_Subscription: |
    discovery.lua: |
      local function action(key)
        return { disabled = key == nil or key.supplied == true }
      end
      local status = obj.status or {}
      return {
        ["regenerate-primary"] = action(status.primaryKey),
        ["regenerate-secondary"] = action(status.secondaryKey),
      }
    # Git may have lowered keys.regenerate, and only a number above the highest so far replaces the key.
    definitions:
      - name: regenerate-primary
        action.lua: |
          obj.spec.keys = obj.spec.keys or {}
          local numbers = obj.spec.keys.regenerate or {}
          local asked, done = numbers.primary or 0, obj.status.primaryKey.regenerated or 0
          numbers.primary = (asked > done and asked or done) + 1
          obj.spec.keys.regenerate = numbers
          return obj
      - name: regenerate-secondary
        action.lua: |
          obj.spec.keys = obj.spec.keys or {}
          local numbers = obj.spec.keys.regenerate or {}
          local asked, done = numbers.secondary or 0, obj.status.secondaryKey.regenerated or 0
          numbers.secondary = (asked > done and asked or done) + 1
          obj.spec.keys.regenerate = numbers
          return obj
