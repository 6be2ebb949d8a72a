//! The route on which other regions call this one.

use actix_web::{HttpResponse, http::header::ContentType};

use super::exchange::{Answered, Exchange};
use crate::{
    external::peer::{MAX_BODY_BYTES, signature},
    model::error::Error,
};

pub async fn call(exchange: &mut Exchange<'_>) -> Answered {
    let name = exchange.raw_segment("call").unwrap_or_default();
    let signed =
        exchange.header(signature::HEADER).ok_or_else(|| Error::Unauthorized("the call is not signed".into()))?;
    let body = exchange.body(MAX_BODY_BYTES).await?;
    let reply = exchange.node.answer_call(name, signed, &body, &mut exchange.context.request_id).await?;
    Ok(HttpResponse::Ok().content_type(ContentType::json()).body(reply))
}
