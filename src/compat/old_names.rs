//! Released names in modules that have not moved. Each of those takes its share with one `pub use`.

pub mod config {
    #[doc(hidden)]
    pub use crate::config::agreed::SharedSettings as Terms;
}

pub mod continuity {
    #[doc(hidden)]
    pub use crate::model::nameplate::Nameplate as Stamp;
}

pub mod model {
    #[doc(hidden)]
    pub mod hold {
        pub use crate::model::vouch::{Reprieve, Vouch as Hold};
    }
}

pub mod notices {
    #[doc(hidden)]
    pub use crate::routing::notices::RemoteState as Fate;
}
