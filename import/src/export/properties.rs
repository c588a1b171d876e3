//! The properties that the import knows. Each is translated, or has no effect on calls. Any other
//! closes its resource.

use serde_json::Value;

use super::json::{Fields, LINE};
use super::kinds::lists;
use super::model::{Export, Resource};
use crate::finding::{Finding, code_span};

const SERVICE: &str = "additionalLocations addresserEmail apiVersionConstraint certificates \
    configurationApi createdAtUtc customProperties developerPortalStatus developerPortalUrl \
    disableGateway enableClientCertificate gatewayRegionalUrl gatewayUrl hostnameConfigurations \
    legacyPortalStatus managementApiUrl natGatewayState notificationSenderEmail \
    outboundPublicIPAddresses platformVersion portalUrl privateEndpointConnections \
    privateIPAddresses provisioningState publicIpAddressId publicIPAddresses publicNetworkAccess \
    publisherEmail publisherName releaseChannel restore scmUrl targetProvisioningState \
    virtualNetworkConfiguration virtualNetworkType zoneRedundant";
const API: &str = "apiRevision apiRevisionDescription apiType apiVersion apiVersionDescription \
    apiVersionSet apiVersionSetId authenticationSettings contact contentFormat contentValue format \
    isAgent isCurrent isOnline license path protocols serviceUrl sourceApiId \
    subscriptionKeyParameterNames subscriptionRequired termsOfServiceUrl \
    translateRequiredQueryParameters type value";
const OPERATION: &str = "method policies request responses templateParameters urlTemplate";
const PRODUCT: &str = "approvalRequired state subscriptionRequired subscriptionsLimit terms";
const SUBSCRIPTION: &str = "allowTracing createdDate endDate etag expirationDate notificationDate \
    ownerEmail ownerId ownerState primaryKey productId resourceGroup scope secondaryKey startDate \
    state stateComment type userId";
const BACKEND: &str = "azureRegion circuitBreaker credentials pool properties protocol proxy \
    resourceId title tls type url";
const NAMED_VALUE: &str = "keyVault secret tags value";
const VERSION_SET: &str = "versionHeaderName versionQueryName versioningScheme";
const ANY: &str = "description displayName id name provisioningState";

/// An error for each property of `object` that has a value and is not in `known`. `parent` is the
/// path to `object`, with its final dot.
pub(crate) fn unknown_properties(object: &Value, parent: &str, known: &str) -> Vec<Finding> {
    let is_unset = |value: &Value| match value {
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        other => other.is_null() || other == "",
    };
    let is_known = |name: &str| name == LINE || lists(known, name) || lists(ANY, name);
    let error = |(name, _): (&String, _)| {
        let message = format!(
            "The import does not know the property {}.",
            code_span(&format!("{parent}{name}"))
        );
        Finding::new(
            message,
            "If it has no effect on calls, remove it from the export, and import again.",
        )
    };
    let fields = object.as_object().into_iter().flatten();
    fields.filter(|(name, value)| !is_known(name) && !is_unset(value)).map(error).collect()
}

impl Resource {
    fn allow_only(&mut self, known: &str) {
        let unknown = unknown_properties(&self.properties, "", known);
        self.errors.extend(unknown.into_iter().map(|error| error.at(&self.location)));
    }

    fn close_if(&mut self, field: &str, value: bool, why: &str, remedy: &str) {
        if self.flag(field) == Some(value) {
            let message = format!("{why}, since `{field}` is {value}.");
            self.errors.push(Finding::new(message, remedy).at(&self.location));
        }
    }
}

impl Export {
    pub(super) fn close_what_is_unknown(&mut self) {
        let service = &mut self.service;
        service.allow_only(SERVICE);
        let remedy = "Check certificates at the proxy before keygate.";
        service.close_if(
            "enableClientCertificate",
            true,
            "Azure asks every caller for a certificate",
            remedy,
        );
        let is_private = service.text("virtualNetworkType").eq_ignore_ascii_case("internal")
            || service.text("publicNetworkAccess").eq_ignore_ascii_case("disabled");
        self.is_private |= is_private;
        for api in self.apis.values_mut() {
            api.resource.allow_only(API);
            api.resource.close_if(
                "isOnline",
                false,
                "Azure does not serve it",
                "Decide whether keygate should.",
            );
            let names = api.resource.field("subscriptionKeyParameterNames");
            let unknown =
                unknown_properties(names, "subscriptionKeyParameterNames.", "header query");
            api.resource
                .errors
                .extend(unknown.into_iter().map(|error| error.at(&api.resource.location)));
            api.operations.values_mut().for_each(|operation| operation.allow_only(OPERATION));
        }
        for product in self.products.values_mut().map(|product| &mut product.resource) {
            let takes_only_keys =
                product.items("authenticationType").iter().all(|own| own == "subscription-key");
            product.allow_only(&format!(
                "{PRODUCT} {}",
                if takes_only_keys { "authenticationType" } else { "" }
            ));
        }
        for (all, known) in [
            (&mut self.backends, BACKEND),
            (&mut self.named_values, NAMED_VALUE),
            (&mut self.version_sets, VERSION_SET),
        ] {
            all.values_mut().for_each(|resource| resource.allow_only(known));
        }
    }
}

/// A subscription with one of these is suspended, so that its keys are not lost.
pub(crate) fn unknown_in_subscription(subscription: &Resource) -> Vec<Finding> {
    unknown_properties(&subscription.properties, "", SUBSCRIPTION)
}
