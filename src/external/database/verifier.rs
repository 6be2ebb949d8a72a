//! Checks as much of a server's certificate as its `sslmode` asks for.

use rustls::{
    DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Checks {
    Nothing,
    Authority,
    AuthorityAndName,
}

#[derive(Debug)]
pub(super) struct Verifier {
    pub checks: Checks,
    pub roots: RootCertStore,
    /// The operator's own certificates. A server may show one of them itself, as a self-signed one does.
    pub named: Vec<CertificateDer<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _stapled: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.checks != Checks::Nothing {
            let parsed = ParsedCertificate::try_from(shown)?;
            if !self.named.contains(shown) {
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.checks == Checks::AuthorityAndName {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], shown: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls12_signature(message, shown, signed, &self.algorithms)
    }

    fn verify_tls13_signature(&self, message: &[u8], shown: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls13_signature(message, shown, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Adds what to do, if the cause lies in the certificate.
pub(super) fn with_remedy(cause: String) -> String {
    let remedy = if cause.contains("UnknownIssuer") || cause.contains("CaUsedAsEndEntity") {
        "name its authority's PEM file in sslrootcert or tls.ca_file, or encrypt without checking by sslmode=no-verify"
    } else if cause.contains("not valid for name") || cause.contains("NotValidForName") {
        "use a host among its subject alternative names, or sslmode=verify-ca"
    } else if cause.contains("UnsupportedCertVersion") {
        "give the server an X.509 v3 certificate, or use sslmode=disable"
    } else {
        return cause;
    };
    format!("{cause} ({remedy})")
}
