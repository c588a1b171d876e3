//! The released types that may grow, in `keygate_snapshot::current` and `keygate_crds::v1alpha1`. This
//! file stops compiling if one loses or changes a field, a variant or a function. Lines are added,
//! and never changed.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;

use jiff::Timestamp;
use keygate_crds::v1alpha1::*;
use keygate_crds::{
    Access, ApprovalStatus, Consent, Decision, LocalReference, ProductStatus, Progress, Reference,
};
use keygate_snapshot::current::*;
use keygate_snapshot::policy::{CheckHeader, Cors, ExistsAction, IpFilter, RequiredClaim};
use keygate_snapshot::{
    Catalog, EntryId, Invalid, KeyNames, Name, OnInvalidKey, Part, Period, Protocol, Publication,
    Scope, ShardId, SubscriptionEntry,
};

macro_rules! structs {
    ($($name:ty { $($field:ident: $kind:ty),* })*) => {
        $(const _: fn($name) = |_value| { $(let _: $kind = _value.$field;)* };)*
    };
}

macro_rules! functions {
    ($($function:expr => $signature:ty;)*) => { $(const _: $signature = $function;)* };
}

/// Each variant that holds a value, as the function that makes it.
macro_rules! variants {
    ($($name:ident { $($variant:ident($kind:ty))* })*) => {
        $($(const _: fn($kind) -> $name = $name::$variant;)*)*
    };
}

macro_rules! traits {
    ($bound:path: $($name:ty),*) => {
        const _: () = {
            fn has<T: $bound>() {}
            $(let _ = has::<$name>;)*
        };
    };
}

structs! {
    ApiEntry { name: Name, path: String, hosts: Vec<String>, broken: bool, service_url: String,
        backend: Backend, backends: Vec<NamedBackend>, secrets: BTreeMap<String, String>,
        timeout: Period, subscription_required: bool, open_product: Option<Name>, key_names: KeyNames,
        on_invalid_key: OnInvalidKey, admin: bool, operations: Vec<Operation>, policies: Policies }
    ProductEntry { name: Name, apis: Vec<Name>, broken: bool, policies: Policies,
        portal_namespace: Option<String> }
    Operation { name: String, method: String, url_template: String, policies: Policies }
    Backend { protocol: Protocol, ca_bundle: Option<String>, server_name: Option<String>,
        merge_slashes: Option<bool>, credentials: Credentials }
    NamedBackend { name: String, service_url: String, protocol: Protocol, ca_bundle: Option<String>,
        server_name: Option<String>, merge_slashes: Option<bool>, credentials: Credentials }
    Credentials { headers: Vec<SecretValue>, query: Vec<SecretValue>, basic: Option<FromSecret>,
        oauth2: Option<OAuth2>, client_certificate: Option<FromSecret> }
    SecretValue { name: String, secret_name: String, key: String, prefix: String }
    FromSecret { secret_name: String }
    OAuth2 { token_url: String, scopes: Vec<String>, secret_name: String, ca_bundle: Option<String> }
    Policies { inbound: Vec<Item<Inbound>>, outbound: Vec<Item<Outbound>> }
    Item<Inbound> { when: Option<String>, policy: Inbound }
    RateLimit { name: Option<String>, calls: NonZeroU64, renewal_period: Period, by: CountBy,
        key: Option<String>, window: Window }
    Quota { name: Option<String>, calls: NonZeroU64, renewal_period: Option<Period>, by: CountBy,
        key: Option<String> }
    ReturnResponse { status: Option<u16>, headers: BTreeMap<String, String>, body: Option<String>,
        body_expression: Option<String> }
    RewriteUri { template: Option<String>, expression: Option<String>,
        copy_unmatched_params: Option<bool> }
    SetBackend { name: String }
    SetMethod { method: String }
    SetHeader { name: String, values: Vec<String>, expression: Option<String>,
        exists_action: ExistsAction }
    SetQueryParameter { name: String, values: Vec<String>, expression: Option<String>,
        exists_action: ExistsAction }
    SetVariable { name: String, expression: String }
    ValidateJwt { openid_config_url: Option<String>, jwks_url: Option<String>, issuers: Vec<String>,
        audiences: Vec<String>, required_claims: Vec<RequiredClaim>, clock_skew: Option<Period>,
        header_name: Option<String>, query_parameter_name: Option<String>, failed_status: Option<u16>,
        failed_message: Option<String> }
    keygate_snapshot::Api { index: usize, definition: Arc<ApiEntry>,
        entry: Arc<keygate_snapshot::ApiEntry> }
    keygate_snapshot::Product { index: usize, definition: Arc<ProductEntry>,
        entry: Arc<keygate_snapshot::ProductEntry> }

    Api { spec: ApiSpec, status: Option<ApiStatus> }
    ApiSpec { display_name: String, description: String, path: String, hosts: Vec<String>,
        service_url: String, backend: Backend, backends: Vec<NamedBackend>, subscription_required: bool,
        subscription_key_parameter_names: KeyNames, on_invalid_key: OnInvalidKey, timeout: Period,
        operations: Vec<Operation>, allowed_subscribers: Consent, allowed_products: Consent,
        policies: Policies }
    ApiStatus { progress: Progress, access: Option<Access>, open_product: Option<String>,
        credentials: Vec<CredentialStatus> }
    CredentialStatus { secret_name: String, secret_version: String, in_use_since: Timestamp }
    Product { spec: ProductSpec, status: Option<ProductStatus> }
    ProductSpec { display_name: String, description: String, terms: String, apis: Vec<Reference>,
        published: bool, subscription_required: bool, approval_required: bool,
        subscriptions_limit: Option<u32>, allowed_subscribers: Consent, portal: Option<Portal>,
        policies: Policies }
    Portal { visible_to: Visibility, groups: Vec<String>, approvers: Vec<String> }
    Approval { spec: ApprovalSpec, status: Option<ApprovalStatus> }
    ApprovalSpec { subscription: Subject, scope: ApprovalScope, decision: Decision, comment: String }
    Subject { namespace: String, name: Option<String>, owner: Option<String> }
    ApiDocument { spec: ApiDocumentSpec, status: Option<ApiDocumentStatus> }
    ApiDocumentSpec { api: LocalReference, text: String, gzip: String }
    ApiDocumentStatus { progress: Progress, operations: Option<u32> }
}

variants! {
    Entry { GlobalPolicies(Arc<Policies>) Api(Arc<ApiEntry>) Product(Arc<ProductEntry>)
        Subscription(Arc<SubscriptionEntry>) }
    Inbound { SetHeader(SetHeader) SetQueryParameter(SetQueryParameter)
        RemoveSubscriptionKey(RemoveSubscriptionKey) RateLimit(RateLimit) Quota(Quota)
        IpFilter(IpFilter) CheckHeader(CheckHeader) Cors(Cors) ValidateJwt(ValidateJwt)
        SetVariable(SetVariable) ReturnResponse(ReturnResponse) RewriteUri(RewriteUri)
        SetMethod(SetMethod) SetBackend(SetBackend) }
    Outbound { SetHeader(SetHeader) SetVariable(SetVariable)
        RewriteBackendPaths(RewriteBackendPaths) }
    ApprovalScope { Product(Reference) Api(LocalReference) }
}

const _: [CountBy; 3] = [CountBy::Subscription, CountBy::ClientIp, CountBy::Owner];
const _: [Window; 2] = [Window::Fixed, Window::Sliding];
const _: [Visibility; 3] = [Visibility::Everyone, Visibility::SignedIn, Visibility::Groups];

functions! {
    ApiEntry::new => fn(Name, String, Period) -> ApiEntry;
    ProductEntry::new => fn(Name) -> ProductEntry;
    Entry::id => fn(&Entry) -> EntryId;
    Entry::fits => fn(&Entry) -> bool;
    Policies::check => fn(&Policies) -> Result<(), Invalid>;
    Inbound::kind => fn(&Inbound) -> &'static str;
    Outbound::kind => fn(&Outbound) -> &'static str;
    Item::from => fn(Inbound) -> Item<Inbound>;
    Part::new => fn(Vec<Entry>) -> Part;
    Catalog::global => fn(&Catalog) -> &Policies;
    Ledger::resume => fn(u64, Vec<Entry>) -> Ledger;
    Ledger::set => fn(&mut Ledger, &EntryId, Option<Entry>);
    Ledger::draft => fn(&mut Ledger, u64, usize) -> Vec<EntryId>;
    Ledger::publication => fn(&Ledger) -> Publication;
    Ledger::shard => fn(&Ledger, ShardId) -> Option<String>;
    Scope::tenant => fn(&Scope, &Name, &str, Option<&str>) -> Name;
    Api::new => fn(&str, ApiSpec) -> Api;
    ApprovalSpec::new => fn(Subject, ApprovalScope, Decision) -> ApprovalSpec;
    ApprovalSpec::counts_in => fn(&ApprovalSpec, &str, Option<&str>) -> bool;
    ApprovalScope::resolve => fn(&ApprovalScope, &str) -> Scope;
    ApprovalScope::target => fn(&ApprovalScope, &str) -> Name;
    Subject::all_in => fn(&str) -> Subject;
    Subject::named => fn(&Name) -> Subject;
    Subject::owned_by => fn(&str, &str) -> Subject;
    Subject::covers => fn(&Subject, &Name, &str) -> bool;
}

trait Stored: Clone + Eq + std::fmt::Debug + serde::Serialize + serde::de::DeserializeOwned {}
impl<T: Clone + Eq + std::fmt::Debug + serde::Serialize + serde::de::DeserializeOwned> Stored
    for T
{
}

traits!(Stored: Entry, ApiSpec, ApiStatus, ProductSpec, ApprovalSpec, ApiDocumentSpec);
traits!(Default: Backend, NamedBackend, Credentials, SecretValue, FromSecret, OAuth2, Operation, Policies);
traits!(Default: RemoveSubscriptionKey, ReturnResponse, RewriteBackendPaths, RewriteUri, SetBackend);
traits!(Default: SetHeader, SetMethod, SetQueryParameter, SetVariable, ValidateJwt, CountBy, Window);
traits!(Default: ApiSpec, ApiStatus, ProductSpec, Portal, ApprovalSpec, ApiDocumentSpec);
traits!(std::hash::Hash: Backend, Credentials);
