# The shop's web service.
name: shop
port: 8080  # behind the proxy
debug: false

db:
  host: db1.example.com
  port: 5432

# Tried in this order.
mirrors:
  - eu.example.com
  - us.example.com
