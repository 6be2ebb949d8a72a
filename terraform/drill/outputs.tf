output "drained" {
  description = "The regions that this root has drained. `homeward region status` shows the live routing."
  value       = keys(terraform_data.drain)
}

output "passed_drill" {
  description = "The `id` of the drill, once it has passed. The console lists the reports."
  value       = one(terraform_data.drill[*].output)
}
