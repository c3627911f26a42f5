//! Whom TLS trusts.

use std::sync::{Arc, OnceLock};

use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};
use rustls_platform_verifier::BuilderVerifierExt;

/// Trusts what the operating system trusts. Reading that is slow, so it is read once.
pub(super) fn trusting_the_system() -> Result<ClientConfig, rustls::Error> {
    static CONFIG: OnceLock<Result<ClientConfig, rustls::Error>> = OnceLock::new();
    CONFIG.get_or_init(|| Ok(builder()?.with_platform_verifier()?.with_no_client_auth())).clone()
}

/// For a client that will speak no TLS, and so need not wait for the system's certificates.
pub(super) fn trusting_nobody() -> Result<ClientConfig, rustls::Error> {
    Ok(builder()?.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

#[allow(deprecated, reason = "ring has no post-quantum exchange, but needs only a C compiler")]
fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, rustls::Error> {
    ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
}
