from coagfrag_torch.app.main import main

if __name__ == "__main__":
    main()
