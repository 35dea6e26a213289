services:
  vsbbf:
    build: .
    environment:
      VSBBF_MEMORY: 1GiB
      # The port is published on loopback only. Set VSBBF_TOKEN before you change that.
      VSBBF_NO_AUTH: "true"
    # The budget, and room for the process and for requests under way.
    mem_limit: 1536m
    ports:
      - "127.0.0.1:8750:8750"
    volumes:
      - data:/data
    read_only: true
    restart: unless-stopped

volumes:
  data:
