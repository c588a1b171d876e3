//! The released shapes of the policies that have grown.

use std::num::NonZeroU64;

use keygate_core::{FieldError, Period};
use keygate_policy::parts::{ExistsAction, RequiredClaim};
use keygate_policy::spec::{self as current, CheckHeader, Cors, IpFilter, Item};
use serde::{Deserialize, Serialize};

use crate::{schema_of, succeeded_by};

const NEEDS_CURRENT: &str = "this policy needs the types in keygate_snapshot::current";

/// See [`current::Policies`]. Reading one fails on what it could not hold, which may be a guard.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Lists")]
pub struct Policies {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inbound: Vec<Inbound>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub outbound: Vec<Outbound>,
}

/// What a released [`Policies`] is read from.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Lists {
    inbound: Vec<Inbound>,
    outbound: Vec<Outbound>,
    on_error: Vec<serde::de::IgnoredAny>,
}

impl TryFrom<Lists> for Policies {
    type Error = &'static str;

    fn try_from(Lists { inbound, outbound, on_error }: Lists) -> Result<Self, Self::Error> {
        on_error.is_empty().then_some(Self { inbound, outbound }).ok_or(NEEDS_CURRENT)
    }
}

/// See [`current::Inbound`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Item<current::Inbound>", into = "current::Inbound")]
pub enum Inbound {
    SetHeader(SetHeader),
    SetQueryParameter(SetQueryParameter),
    RemoveSubscriptionKey {},
    RateLimit(RateLimit),
    Quota(Quota),
    IpFilter(IpFilter),
    CheckHeader(CheckHeader),
    Cors(Cors),
    ValidateJwt(ValidateJwt),
}

/// See [`current::Outbound`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Item<current::Outbound>", into = "current::Outbound")]
pub enum Outbound {
    SetHeader(SetHeader),
}

/// See [`current::SetHeader`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::SetHeader", into = "current::SetHeader")]
pub struct SetHeader {
    pub name: String,
    pub values: Vec<String>,
    pub exists_action: ExistsAction,
}

/// See [`current::SetQueryParameter`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::SetQueryParameter", into = "current::SetQueryParameter")]
pub struct SetQueryParameter {
    pub name: String,
    pub values: Vec<String>,
    pub exists_action: ExistsAction,
}

/// See [`current::ValidateJwt`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::ValidateJwt", into = "current::ValidateJwt")]
pub struct ValidateJwt {
    pub openid_config_url: Option<String>,
    pub jwks_url: Option<String>,
    pub issuers: Vec<String>,
    pub audiences: Vec<String>,
    pub required_claims: Vec<RequiredClaim>,
    pub clock_skew: Option<Period>,
}

/// See [`current::RateLimit`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::RateLimit", into = "current::RateLimit")]
pub struct RateLimit {
    pub name: Option<String>,
    pub calls: NonZeroU64,
    pub renewal_period: Period,
    pub by: CountBy,
}

/// See [`current::Quota`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::Quota", into = "current::Quota")]
pub struct Quota {
    pub name: Option<String>,
    pub calls: NonZeroU64,
    pub renewal_period: Option<Period>,
}

/// See [`current::CountBy`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "current::CountBy", into = "current::CountBy")]
pub enum CountBy {
    #[default]
    Subscription,
    ClientIp,
}

impl Policies {
    pub fn check(&self) -> Result<(), FieldError> {
        current::Policies::from(self.clone()).check()
    }
}

impl Inbound {
    pub fn kind(&self) -> &'static str {
        current::Inbound::from(self.clone()).kind()
    }
}

succeeded_by!(SetHeader, current::SetHeader, |old| Self::default(), name values exists_action);
succeeded_by!(
    SetQueryParameter, current::SetQueryParameter, |old| Self::default(), name values exists_action
);
succeeded_by!(
    ValidateJwt, current::ValidateJwt, |old| Self::default(),
    openid_config_url jwks_url issuers audiences required_claims clock_skew
);
succeeded_by!(
    RateLimit, current::RateLimit, |old| Self::new(old.calls, old.renewal_period),
    name calls renewal_period by
);
succeeded_by!(Quota, current::Quota, |old| Self::new(old.calls), name calls renewal_period);
schema_of!(Policies => current::Policies, Inbound => current::Inbound, Outbound => current::Outbound);
schema_of!(RateLimit => current::RateLimit, Quota => current::Quota, CountBy => current::CountBy);
schema_of!(SetHeader => current::SetHeader, SetQueryParameter => current::SetQueryParameter);
schema_of!(ValidateJwt => current::ValidateJwt);

/// It keeps the policies that have a released form.
impl From<current::Policies> for Policies {
    fn from(new: current::Policies) -> Self {
        Self {
            inbound: new.inbound.into_iter().flat_map(TryInto::try_into).collect(),
            outbound: new.outbound.into_iter().flat_map(TryInto::try_into).collect(),
        }
    }
}

impl From<Policies> for current::Policies {
    fn from(old: Policies) -> Self {
        let mut new = Self::default();
        new.inbound.extend(old.inbound.into_iter().map(|p| current::Inbound::from(p).into()));
        new.outbound.extend(old.outbound.into_iter().map(|p| current::Outbound::from(p).into()));
        new
    }
}

macro_rules! same_policies {
    ($list:ident: $($policy:ident)+ $(; $bare:ident)?) => {
        impl From<$list> for current::$list {
            fn from(old: $list) -> Self {
                match old {
                    $($list::$policy(policy) => Self::$policy(policy.into()),)+
                    $($list::$bare {} => Self::$bare(Default::default()),)?
                }
            }
        }

        impl TryFrom<Item<current::$list>> for $list {
            type Error = &'static str;

            fn try_from(new: Item<current::$list>) -> Result<Self, Self::Error> {
                let old = match new.policy.clone() {
                    $(current::$list::$policy(policy) => Some(Self::$policy(policy.into())),)+
                    $(current::$list::$bare(_) => Some(Self::$bare {}),)?
                    _ => None,
                };
                old.filter(|old| Item::from(current::$list::from(old.clone())) == new)
                    .ok_or(NEEDS_CURRENT)
            }
        }
    };
}

same_policies! {
    Inbound: SetHeader SetQueryParameter RateLimit Quota IpFilter CheckHeader Cors ValidateJwt;
    RemoveSubscriptionKey
}
same_policies!(Outbound: SetHeader);

impl From<current::CountBy> for CountBy {
    fn from(new: current::CountBy) -> Self {
        match new {
            current::CountBy::ClientIp => Self::ClientIp,
            _ => Self::Subscription,
        }
    }
}

impl From<CountBy> for current::CountBy {
    fn from(old: CountBy) -> Self {
        match old {
            CountBy::Subscription => Self::Subscription,
            CountBy::ClientIp => Self::ClientIp,
        }
    }
}
