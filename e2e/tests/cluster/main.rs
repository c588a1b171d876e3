//! keygate on a real API server, started from the installed chart.

mod access;
mod alerts;
mod approval;
mod commands;
mod convergence;
mod credentials;
mod draining;
mod faults;
mod federated;
mod keys;
mod kubeconfig;
mod leaks;
mod management;
mod mixed_versions;
mod neighbours;
mod recipes;
mod restore;
mod revocation;
mod room;
mod rotation;
mod sharding;
mod tenancy;
mod upgrade;
mod validation;
