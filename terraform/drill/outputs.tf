output "drained" {
  description = "The regions that this root has drained. `homeward region status` shows the live routing."
  value       = keys(terraform_data.drain)
}
